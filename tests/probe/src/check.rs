//! Assertions that say what differs.

use crate::PAGE;

/// Compares bytes that were read from offset `start` of a file.
#[track_caller]
pub fn same_bytes(seen: &[u8], expected: &[u8], start: usize, what: impl std::fmt::Display) {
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
