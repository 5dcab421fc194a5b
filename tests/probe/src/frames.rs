//! Where a file's pages lie in this node's physical address space.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use crate::sys::Mapping;
use crate::{PAGE, files};

const PRESENT: u64 = 1 << 63;
const FRAME_NUMBER: u64 = (1 << 55) - 1;

/// Prints `START END` for each contiguous run, in the file's order: hex without `0x`, end exclusive.
pub fn print(path: &Path) {
    let file = File::open(path).expect("open");
    let pages = files::size(&file).div_ceil(PAGE);
    let mapping = Mapping::read_only(&file, pages * PAGE);
    for page in 0..pages {
        mapping.touch(page * PAGE);
    }

    let addresses = addresses(&mapping, pages);
    let mut out = BufWriter::new(io::stdout());
    for run in addresses.chunk_by(|&one, &next| next == one + PAGE as u64) {
        let end = run[0] + (run.len() * PAGE) as u64;
        writeln!(out, "{:x} {end:x}", run[0]).expect("print");
    }
    out.flush().expect("print");
}

/// The physical addresses of a mapping's first pages, which must be present.
pub fn addresses(mapping: &Mapping, pages: usize) -> Vec<u64> {
    let pagemap = File::open("/proc/self/pagemap").expect("open the page map");
    let entries = files::read(&pagemap, mapping.address() / PAGE * 8, pages * 8);
    let entries = entries.as_chunks().0.iter().enumerate();
    entries
        .map(|(page, &entry)| address(page, u64::from_le_bytes(entry)))
        .collect()
}

fn address(page: usize, entry: u64) -> u64 {
    assert!(
        entry & PRESENT != 0 && entry & FRAME_NUMBER != 0,
        "expected a frame for page {page}, saw the page map entry {entry:#x}"
    );
    (entry & FRAME_NUMBER) * PAGE as u64
}
