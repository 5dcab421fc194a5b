//! File operations that must succeed.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// Opens for reading and writing, with more flags of `open`.
pub fn try_open(path: impl AsRef<Path>, flags: i32) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(flags);
    options.open(path)
}

#[track_caller]
pub fn open_with(path: impl AsRef<Path>, flags: i32) -> File {
    let path = path.as_ref();
    match try_open(path, flags) {
        Ok(file) => file,
        Err(error) => panic!("expected {path:?} to open with flags {flags:#o}, saw: {error}"),
    }
}

#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    open_with(path, 0)
}

/// Makes a file, or empties it.
#[track_caller]
pub fn create(path: impl AsRef<Path>) -> File {
    open_with(path, libc::O_CREAT | libc::O_TRUNC)
}

#[track_caller]
pub fn size(file: &File) -> usize {
    file.metadata().expect("fstat").len() as usize
}

/// One `pread`, which only the end of the file may cut short.
pub fn try_read(file: &File, offset: usize, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    let done = file.read_at(&mut bytes, offset as u64)?;
    bytes.truncate(done);
    Ok(bytes)
}

#[track_caller]
pub fn read(file: &File, offset: usize, len: usize) -> Vec<u8> {
    try_read(file, offset, len).expect("pread")
}

/// One `pwrite`, which must take all the bytes.
#[track_caller]
pub fn write(file: &File, offset: usize, bytes: &[u8]) {
    let done = file.write_at(bytes, offset as u64).expect("pwrite");
    let len = bytes.len();
    assert!(done == len, "expected to write {len} bytes, wrote {done}");
}

#[track_caller]
pub fn truncate(file: &File, len: usize) {
    file.set_len(len as u64).expect("ftruncate");
}

/// Makes a file, or replaces its contents, and closes it.
#[track_caller]
pub fn put(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
    fs::write(path, bytes).expect("write a file");
}

#[track_caller]
pub fn chmod(name: &str, mode: u32) {
    fs::set_permissions(name, Permissions::from_mode(mode)).expect("chmod");
}
