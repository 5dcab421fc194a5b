//! Mapped files. Other processes change them, so no reference to their plain bytes ever exists.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU64;
use std::{io, ptr};

use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};

use super::result;

/// A mapping from the start of a file. An access that the kernel forbids ends the process.
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

impl Mapping {
    #[track_caller]
    pub fn shared(file: &File, len: usize) -> Self {
        Self::new(file, len, PROT_READ | PROT_WRITE, MAP_SHARED)
    }

    #[track_caller]
    pub fn private(file: &File, len: usize) -> Self {
        Self::new(file, len, PROT_READ | PROT_WRITE, MAP_PRIVATE)
    }

    #[track_caller]
    pub fn read_only(file: &File, len: usize) -> Self {
        Self::new(file, len, PROT_READ, MAP_SHARED)
    }

    #[track_caller]
    fn new(file: &File, len: usize, access: i32, flags: i32) -> Self {
        // SAFETY: the kernel picks an address that nothing else uses.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, file.as_raw_fd(), 0) };
        assert!(
            start != libc::MAP_FAILED,
            "mmap: {}",
            io::Error::last_os_error()
        );
        let start = start.cast();
        Self { start, len }
    }

    pub fn address(&self) -> usize {
        self.start.addr()
    }

    /// A pointer to `len` bytes that lie within the mapping.
    #[track_caller]
    pub(super) fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(
            offset <= self.len && len <= self.len - offset,
            "outside the mapping"
        );
        self.start.wrapping_add(offset)
    }

    /// Faults a page in for reading.
    pub fn touch(&self, offset: usize) {
        // SAFETY: `at` checks the range, and any byte is a valid value.
        unsafe { self.at(offset, 1).read_volatile() };
    }

    pub fn load(&self, offset: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        // SAFETY: `at` checks the source, and the new vector has room and lies elsewhere.
        unsafe {
            self.at(offset, len)
                .copy_to_nonoverlapping(bytes.as_mut_ptr(), len)
        };
        bytes
    }

    pub fn store(&self, offset: usize, bytes: &[u8]) {
        let target = self.at(offset, bytes.len());
        // SAFETY: `at` checks the target, and no slice ever points into a mapping.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }

    pub fn word(&self, offset: usize) -> &AtomicU64 {
        let word = self.at(offset, 8).cast::<u64>();
        assert!(word.is_aligned(), "a word at offset {offset}");
        // SAFETY: it is aligned, stays mapped while `self` is borrowed, and is a cell that may change.
        unsafe { AtomicU64::from_ptr(word) }
    }

    #[track_caller]
    pub fn advise(&self, advice: i32) {
        // SAFETY: the range is this mapping, whose contents may change at any time anyway.
        result(unsafe { libc::madvise(self.start.cast(), self.len, advice) }).expect("madvise");
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
