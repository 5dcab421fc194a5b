//! The three kinds of file lock, behind one interface.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use super::result;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Flock,
    Posix,
    Ofd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Shared = libc::F_RDLCK as isize,
    Exclusive = libc::F_WRLCK as isize,
    Unlocked = libc::F_UNLCK as isize,
}

/// An empty range reaches to the end of the file, however it grows.
const WHOLE: Range<i64> = 0..0;

impl Kind {
    /// Changes the lock on the whole file, or fails with `EAGAIN`.
    pub fn set(self, file: &File, mode: Mode) -> io::Result<()> {
        self.set_range(file, mode, WHOLE)
    }

    /// Changes the lock on the whole file, once it can.
    pub fn wait(self, file: &File, mode: Mode) -> io::Result<()> {
        match self {
            Self::Flock => flock(file, mode, 0),
            Self::Posix => fcntl(file, libc::F_SETLKW, mode, WHOLE).map(drop),
            Self::Ofd => fcntl(file, libc::F_OFD_SETLKW, mode, WHOLE).map(drop),
        }
    }

    /// `Flock` has no ranges, and takes the whole file.
    pub fn set_range(self, file: &File, mode: Mode, range: Range<i64>) -> io::Result<()> {
        match self {
            Self::Flock => flock(file, mode, libc::LOCK_NB),
            Self::Posix => fcntl(file, libc::F_SETLK, mode, range).map(drop),
            Self::Ofd => fcntl(file, libc::F_OFD_SETLK, mode, range).map(drop),
        }
    }

    /// A lock that stands in the way of this one.
    pub fn obstacle(
        self,
        file: &File,
        mode: Mode,
        range: Range<i64>,
    ) -> Option<(Mode, Range<i64>)> {
        let command = match self {
            Self::Flock => unreachable!("flock has no way to ask"),
            Self::Posix => libc::F_GETLK,
            Self::Ofd => libc::F_OFD_GETLK,
        };
        let lock = fcntl(file, command, mode, range).expect("F_GETLK");
        let mode = match lock.l_type.into() {
            libc::F_RDLCK => Mode::Shared,
            libc::F_WRLCK => Mode::Exclusive,
            _ => return None,
        };
        Some((mode, lock.l_start..lock.l_start + lock.l_len))
    }
}

fn flock(file: &File, mode: Mode, flags: i32) -> io::Result<()> {
    let operation = match mode {
        Mode::Shared => libc::LOCK_SH,
        Mode::Exclusive => libc::LOCK_EX,
        Mode::Unlocked => libc::LOCK_UN,
    };
    // SAFETY: the call takes no pointer.
    result(unsafe { libc::flock(file.as_raw_fd(), operation | flags) }).map(drop)
}

fn fcntl(file: &File, command: i32, mode: Mode, range: Range<i64>) -> io::Result<libc::flock> {
    let mut lock = libc::flock {
        l_type: mode as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: range.start,
        l_len: range.end - range.start,
        l_pid: 0,
    };
    // SAFETY: every locking command takes this structure, which outlives the call.
    result(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) })?;
    Ok(lock)
}
