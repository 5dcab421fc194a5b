//! Large files whose every sector says where it belongs.

use std::fs::File;
use std::path::Path;

use crate::check::same_bytes;
use crate::files;
use crate::noise::Noise;
use crate::sys::Mapping;
use std::os::unix::fs::FileExt;

const BLOCK: usize = 1 << 20;
const SECTOR: usize = 512;

/// Visits each block with its offset. Only the stamps change between blocks, which keeps it fast.
fn for_each_block(bytes: usize, seed: u64, mut visit: impl FnMut(usize, &[u8])) {
    let mut noise = Noise::new(seed);
    let key = noise.word();
    let mut block = noise.bytes(bytes.next_multiple_of(SECTOR).min(BLOCK));
    for start in (0..bytes).step_by(BLOCK) {
        for (index, sector) in block.chunks_exact_mut(SECTOR).enumerate() {
            let stamp = key ^ (start + index * SECTOR) as u64;
            sector[..8].copy_from_slice(&stamp.to_le_bytes());
        }
        visit(start, &block[..BLOCK.min(bytes - start)]);
    }
}

pub fn write(path: &Path, bytes: usize, seed: u64) {
    let file = files::create(path);
    for_each_block(bytes, seed, |at, block| files::write(&file, at, block));
}

pub fn verify(path: &Path, bytes: usize, seed: u64) {
    let file = File::open(path).expect("open");
    let size = files::size(&file);
    assert!(size == bytes, "expected {bytes} bytes, saw {size}");
    let mut seen = vec![0; BLOCK];
    for_each_block(bytes, seed, |at, block| {
        let len = file.read_at(&mut seen, at as u64).expect("pread");
        same_bytes(&seen[..len], block, at, path.display());
    });
}

pub fn verify_mapped(path: &Path, bytes: usize, seed: u64) {
    let mapping = Mapping::shared(&files::open(path), bytes);
    for_each_block(bytes, seed, |at, block| {
        same_bytes(&mapping.load(at, block.len()), block, at, path.display());
    });
}
