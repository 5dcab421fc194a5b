//! Extended attributes of an open file.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use super::{c_string, result};

/// More than any value or list that the probe makes.
const ROOM: usize = 1024;

pub fn set(file: &File, name: &str, value: &str, flags: i32) -> io::Result<()> {
    let (fd, name, bytes) = (file.as_raw_fd(), c_string(name), value.as_ptr().cast());
    // SAFETY: the name is terminated, and the length is that of the value.
    result(unsafe { libc::fsetxattr(fd, name.as_ptr(), bytes, value.len(), flags) }).map(drop)
}

pub fn get(file: &File, name: &str) -> io::Result<String> {
    let (fd, name, mut value) = (file.as_raw_fd(), c_string(name), [0u8; ROOM]);
    // SAFETY: the name is terminated, and the length is that of the buffer.
    let len =
        result(unsafe { libc::fgetxattr(fd, name.as_ptr(), value.as_mut_ptr().cast(), ROOM) })?;
    Ok(String::from_utf8_lossy(&value[..len]).into_owned())
}

pub fn remove(file: &File, name: &str) -> io::Result<()> {
    let name = c_string(name);
    // SAFETY: the name is terminated.
    result(unsafe { libc::fremovexattr(file.as_raw_fd(), name.as_ptr()) }).map(drop)
}

/// The names in the `user` name space, sorted.
pub fn list(file: &File) -> io::Result<Vec<String>> {
    let mut list = [0u8; ROOM];
    // SAFETY: the length is that of the buffer.
    let len =
        result(unsafe { libc::flistxattr(file.as_raw_fd(), list.as_mut_ptr().cast(), ROOM) })?;
    let list = String::from_utf8_lossy(&list[..len]);
    let names = list.split('\0').filter(|name| name.starts_with("user."));
    let mut names: Vec<String> = names.map(String::from).collect();
    names.sort();
    Ok(names)
}

/// The same by a file's name, with no `open`, and no symlink followed.
pub mod by_name {
    use super::*;

    pub fn set(path: &str, name: &str, value: &[u8]) -> io::Result<()> {
        let (path, name, bytes) = (c_string(path), c_string(name), value.as_ptr().cast());
        // SAFETY: the strings are terminated, and the length is that of the value.
        result(unsafe { libc::lsetxattr(path.as_ptr(), name.as_ptr(), bytes, value.len(), 0) })
            .map(drop)
    }

    pub fn get(path: &str, name: &str) -> io::Result<Vec<u8>> {
        let (path, name, mut value) = (c_string(path), c_string(name), [0u8; ROOM]);
        let buffer = value.as_mut_ptr().cast();
        // SAFETY: the strings are terminated, and the length is that of the buffer.
        let len = result(unsafe { libc::lgetxattr(path.as_ptr(), name.as_ptr(), buffer, ROOM) })?;
        Ok(value[..len].to_vec())
    }

    pub fn remove(path: &str, name: &str) -> io::Result<()> {
        let (path, name) = (c_string(path), c_string(name));
        // SAFETY: the strings are terminated.
        result(unsafe { libc::lremovexattr(path.as_ptr(), name.as_ptr()) }).map(drop)
    }

    /// The names in every name space, sorted.
    #[track_caller]
    pub fn list(path: &str) -> Vec<String> {
        let (path, mut list) = (c_string(path), [0u8; ROOM]);
        // SAFETY: the path is terminated, and the length is that of the buffer.
        let len = unsafe { libc::llistxattr(path.as_ptr(), list.as_mut_ptr().cast(), ROOM) };
        let list = String::from_utf8_lossy(&list[..result(len).expect("listxattr")]);
        let mut names: Vec<String> = list.split_terminator('\0').map(String::from).collect();
        names.sort();
        names
    }
}
