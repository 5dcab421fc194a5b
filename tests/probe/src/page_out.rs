//! Reading a dirty page that reclaim has wanted.

use std::path::Path;

use crate::check::same_bytes;
use crate::sys::Mapping;
use crate::{PAGE, files};

/// Prints a line after the read, and keeps the file open until its input ends.
pub fn run(path: &Path) {
    let file = files::create(path);
    files::truncate(&file, PAGE);
    let mapping = Mapping::shared(&file, PAGE);
    mapping.store(0, b"dirty");
    mapping.advise(libc::MADV_PAGEOUT);
    same_bytes(&files::read(&file, 0, 5), b"dirty", 0, "the page");
    println!("read");
    std::io::stdin().lines().for_each(drop);
}
