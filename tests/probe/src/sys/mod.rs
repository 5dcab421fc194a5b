//! Safe forms of the system calls that `std` lacks. All unsafe code is here.

mod asynchronous;
mod clock;
mod file;
pub mod inotify;
pub mod lock;
mod mapping;
pub mod process;
pub mod pthread;
pub mod xattr;

pub use asynchronous::{Transfer, aio, io_uring};
pub use clock::{Time, last_tick, set_times};
pub use file::*;
pub use mapping::Mapping;

use std::ffi::CString;
use std::io;

/// The result of a call that returns -1 and sets `errno` when it fails.
fn result(value: impl TryInto<usize>) -> io::Result<usize> {
    value.try_into().map_err(|_| io::Error::last_os_error())
}

fn c_string(text: &str) -> CString {
    CString::new(text).expect("a name has no zero byte")
}
