//! A file that every node has open and mapped, beside a copy of what it should hold.
//!
//! All nodes call each method together. One of them makes the change, and then all check the file.

use std::fs::File;
use std::path::Path;

use crate::check::same_bytes;
use crate::noise::Noise;
use crate::pod::Pod;
use crate::sys::{self, Mapping};
use crate::{PAGE, files};

/// The most that the file may grow to.
const CAPACITY: usize = 256 * PAGE;

pub struct Mirror {
    pub file: File,
    pub mapping: Mapping,
    pub expected: Vec<u8>,
    pod: Pod,
    noise: Noise,
    checks: usize,
}

impl Mirror {
    /// Has `owner` write `len` bytes to a new file, which no other node has read yet.
    pub fn create(pod: Pod, path: impl AsRef<Path>, owner: usize, len: usize) -> Self {
        let path = path.as_ref();
        let mut noise = Noise::new((len + owner) as u64);
        let expected = noise.bytes(len);
        pod.on(owner, || files::write(&files::create(path), 0, &expected));
        let file = pod.all(|| files::open(path));
        Self {
            mapping: Mapping::shared(&file, CAPACITY),
            file,
            expected,
            pod,
            noise,
            checks: 0,
        }
    }

    /// Has `node` put new bytes at `offset`, in a way of the caller's choice.
    #[track_caller]
    pub fn change(
        &mut self,
        node: usize,
        offset: usize,
        len: usize,
        put: impl FnOnce(&Self, &[u8]),
    ) {
        let bytes = self.noise.bytes(len);
        self.pod.on(node, || put(self, &bytes));
        self.expected
            .resize(self.expected.len().max(offset + len), 0);
        self.expected[offset..][..len].copy_from_slice(&bytes);
        self.check(&format!("node {node} wrote {len} bytes at {offset}"));
    }

    #[track_caller]
    pub fn write(&mut self, node: usize, offset: usize, len: usize) {
        self.change(node, offset, len, |it, bytes| {
            files::write(&it.file, offset, bytes)
        });
    }

    #[track_caller]
    pub fn store(&mut self, node: usize, offset: usize, len: usize) {
        self.change(node, offset, len, |it, bytes| {
            it.mapping.store(offset, bytes)
        });
    }

    #[track_caller]
    pub fn truncate(&mut self, node: usize, len: usize) {
        self.pod.on(node, || files::truncate(&self.file, len));
        self.expected.resize(len, 0);
        self.check(&format!("node {node} truncated to {len} bytes"));
    }

    #[track_caller]
    pub fn allocate(&mut self, node: usize, mode: i32, offset: usize, len: usize) {
        let allocated = self
            .pod
            .on(node, || sys::allocate(&self.file, mode, offset, len));
        allocated.transpose().expect("fallocate");
        if mode == libc::FALLOC_FL_COLLAPSE_RANGE {
            self.expected.drain(offset..offset + len);
        } else if mode == libc::FALLOC_FL_INSERT_RANGE {
            self.expected.splice(offset..offset, vec![0; len]);
        } else if mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
            self.expected
                .resize(self.expected.len().max(offset + len), 0);
        }
        if mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) != 0 {
            let end = self.expected.len().min(offset + len);
            self.expected[offset..end].fill(0);
        }
        self.check(&format!(
            "node {node} allocated {len} bytes at {offset} in mode {mode:#x}"
        ));
    }

    /// Checks that nothing is lost on the way to the store and back.
    #[track_caller]
    pub fn check_stored(&mut self) {
        self.evict_everywhere();
        self.check("eviction on all nodes");
    }

    /// Asks this node alone to let go of the file's clean pages.
    pub fn evict_here(&self) {
        self.mapping.advise(libc::MADV_DONTNEED);
        sys::evict(&self.file, 0, 0);
    }

    /// Leaves the file's pages in the store only.
    pub fn evict_everywhere(&self) {
        self.pod.all(|| self.file.sync_data().expect("fdatasync"));
        self.pod.all(|| self.evict_here());
    }

    /// Checks the three views. They take turns to be first, as one may refresh the others.
    #[track_caller]
    pub fn check(&mut self, after: &str) {
        let len = self.expected.len();
        self.checks += 1;
        for view in 0..3 {
            match (view + self.checks + self.pod.node) % 3 {
                0 => {
                    let size = files::size(&self.file);
                    assert!(
                        size == len,
                        "fstat after {after}: expected size {len}, saw {size}"
                    );
                }
                1 => {
                    let seen = files::read(&self.file, 0, len + PAGE);
                    same_bytes(&seen, &self.expected, 0, format_args!("read after {after}"));
                }
                _ => {
                    let mut padded = self.expected.clone();
                    padded.resize(len.next_multiple_of(PAGE), 0);
                    let seen = self.mapping.load(0, padded.len());
                    same_bytes(&seen, &padded, 0, format_args!("mapping after {after}"));
                }
            }
        }
        self.pod.barrier();
    }
}
