//! Using one part of a file over and over, so that its pages may move.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::check::same;
use crate::sys::Mapping;
use crate::{PAGE, files};

/// Goes through the `part`th of `parts` for a second. The file starts as zeros.
///
/// Through a mapping, each pass adds one to every page. So all pages of a part show the same count,
/// unless a write has been lost.
pub fn run(path: &Path, mapped: bool, part: usize, parts: usize) {
    let (file, started) = (files::open(path), Instant::now());
    let len = files::size(&file) / parts;
    let mapping = Mapping::shared(&file, files::size(&file));
    while started.elapsed() < Duration::from_secs(1) {
        let mut counts = (part * len..(part + 1) * len)
            .step_by(PAGE)
            .map(|at| match mapped {
                true => mapping.word(at).fetch_add(1, Relaxed),
                false => u64::from_le_bytes(files::read(&file, at, 8).try_into().expect("8 bytes")),
            });
        let first = counts.next();
        counts.for_each(|count| same(Some(count), first, "the passes over a page"));
    }
}
