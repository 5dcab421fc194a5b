//! File operations that must succeed.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

/// Opens for reading and writing, with more flags of `open`.
pub fn try_open(path: &Path, flags: i32) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(flags);
    options.open(path)
}

#[track_caller]
pub fn open_with(path: &Path, flags: i32) -> File {
    match try_open(path, flags) {
        Ok(file) => file,
        Err(error) => panic!("expected {path:?} to open with flags {flags:#o}, saw: {error}"),
    }
}

#[track_caller]
pub fn open(path: &Path) -> File {
    open_with(path, 0)
}

/// Makes a file, or empties it.
#[track_caller]
pub fn create(path: &Path) -> File {
    open_with(path, libc::O_CREAT | libc::O_TRUNC)
}

#[track_caller]
pub fn size(file: &File) -> usize {
    file.metadata().expect("fstat").len() as usize
}

/// One `pread`, which only the end of the file may cut short.
#[track_caller]
pub fn read(file: &File, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let done = file.read_at(&mut bytes, offset as u64).expect("pread");
    bytes.truncate(done);
    bytes
}

/// One `pwrite`, which must take all the bytes.
#[track_caller]
pub fn write(file: &File, offset: usize, bytes: &[u8]) {
    let done = file.write_at(bytes, offset as u64).expect("pwrite");
    let len = bytes.len();
    assert!(done == len, "expected to write {len} bytes, wrote {done}");
}
