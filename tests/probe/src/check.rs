//! Assertions that say what differs.

use std::fmt::{Debug, Display};
use std::{fs, io};

use crate::PAGE;

/// Compares bytes that were read from offset `start` of a file.
#[track_caller]
pub fn same_bytes(seen: &[u8], expected: &[u8], start: usize, what: impl Display) {
    if seen == expected {
        return;
    }
    let (got, wanted) = (seen.len(), expected.len());
    assert!(
        got == wanted,
        "{what}: expected {wanted} bytes from offset {start}, saw {got}"
    );
    let wrong: Vec<usize> = (0..got).filter(|&at| seen[at] != expected[at]).collect();
    let (first, last) = (start + wrong[0], start + wrong[wrong.len() - 1]);
    let sample = wrong[0]..got.min(wrong[0] + 16);
    panic!(
        "{what}: {} bytes differ in {first}..={last} (pages {}..={}): expected {:02x?}, saw {:02x?}",
        wrong.len(),
        first / PAGE,
        last / PAGE,
        &expected[sample.clone()],
        &seen[sample],
    );
}

#[track_caller]
pub fn same<T: PartialEq + Debug>(seen: T, expected: T, what: impl Display) {
    assert!(
        seen == expected,
        "{what}: expected {expected:?}, saw {seen:?}"
    );
}

#[track_caller]
pub fn fails<T: Debug>(seen: io::Result<T>, errno: i32, what: impl Display) {
    let expected = io::Error::from_raw_os_error(errno);
    assert!(
        seen.as_ref()
            .is_err_and(|error| error.raw_os_error() == Some(errno)),
        "{what}: expected \"{expected}\", saw {seen:?}"
    );
}

/// Checks the text in the file that a name leads to.
#[track_caller]
pub fn holds(name: &str, expected: &str) {
    let seen = fs::read_to_string(name).map_err(|error| error.to_string());
    same(seen.as_deref(), Ok(expected), name);
}

#[track_caller]
pub fn absent(name: &str) {
    fails(fs::symlink_metadata(name), libc::ENOENT, name);
}
