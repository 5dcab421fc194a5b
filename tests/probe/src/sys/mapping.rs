//! Mapped files. Other processes change them, so no reference to their plain bytes ever exists.

use std::fs::File;
use std::io::{self, PipeReader};
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::atomic::AtomicU64;

use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};

use super::result;

/// A mapping of a file. An access that the kernel forbids ends the process.
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: a mapping belongs to the process, and not to the thread that made it.
unsafe impl Send for Mapping {}

impl Mapping {
    #[track_caller]
    pub fn shared(file: &File, len: usize) -> Self {
        Self::new(file, 0, len, PROT_READ | PROT_WRITE, MAP_SHARED)
    }

    #[track_caller]
    pub fn private(file: &File, len: usize) -> Self {
        Self::new(file, 0, len, PROT_READ | PROT_WRITE, MAP_PRIVATE)
    }

    #[track_caller]
    pub fn read_only(file: &File, len: usize) -> Self {
        Self::new(file, 0, len, PROT_READ, MAP_SHARED)
    }

    #[track_caller]
    pub fn shared_page(file: &File, offset: usize) -> Self {
        Self::new(
            file,
            offset as i64,
            crate::PAGE,
            PROT_READ | PROT_WRITE,
            MAP_SHARED,
        )
    }

    #[track_caller]
    fn new(file: &File, offset: i64, len: usize, access: i32, flags: i32) -> Self {
        // SAFETY: the kernel picks an address that nothing else uses.
        let start = unsafe {
            libc::mmap(
                ptr::null_mut(),
                len,
                access,
                flags,
                file.as_raw_fd(),
                offset,
            )
        };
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

    /// Stores a number in one access, as a device's register needs.
    pub fn poke<T: Copy>(&self, offset: usize, value: T) {
        let target = self.at(offset, size_of::<T>()).cast::<T>();
        assert!(target.is_aligned(), "a number at offset {offset}");
        // SAFETY: it is aligned, `at` checks the range, and no slice ever points into a mapping.
        unsafe { target.write_volatile(value) };
    }

    /// Inverts 32 bytes in place with AVX, which KVM cannot emulate as it does plain loads and stores.
    pub fn invert_vector(&self, offset: usize) {
        assert!(is_x86_feature_detected!("avx2"), "this CPU has no AVX2");
        // SAFETY: `at` checks the range, no slice ever points into a mapping, and the CPU has AVX2.
        unsafe {
            std::arch::asm!(
                "vpcmpeqd ymm0, ymm0, ymm0",
                "vpxor ymm0, ymm0, [{place}]",
                "vmovdqu [{place}], ymm0",
                place = in(reg) self.at(offset, 32),
                out("xmm0") _,
            );
        }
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

    /// Writes out what has been stored.
    #[track_caller]
    pub fn sync(&self) {
        // SAFETY: the range is this mapping, and the call changes none of it.
        result(unsafe { libc::msync(self.start.cast(), self.len, libc::MS_SYNC) }).expect("msync");
    }

    /// Locks the pages in memory until the mapping goes.
    #[track_caller]
    pub fn lock(&self) {
        // SAFETY: the range is this mapping, and the call changes none of it.
        result(unsafe { libc::mlock(self.start.cast(), self.len) }).expect("mlock");
    }

    /// Asks for a page to be on a NUMA node, and gives the node that it is on then.
    #[track_caller]
    pub fn move_page(&self, offset: usize, node: i32) -> i32 {
        let (page, mut status) = (self.at(offset, 1), -1);
        // SAFETY: each array has the one element that the call is told of. The page keeps its bytes.
        let moved =
            unsafe { libc::syscall(libc::SYS_move_pages, 0, 1, &page, &node, &mut status, 0) };
        result(moved).expect("move_pages");
        status
    }

    /// Is the buffer of a `pwrite` to `to` in `file`. Returns how many bytes that wrote.
    pub fn write_to(&self, offset: usize, len: usize, file: &File, to: usize) -> io::Result<usize> {
        let (fd, buffer) = (file.as_raw_fd(), self.at(offset, len).cast());
        // SAFETY: `at` checks the range, which the kernel only reads.
        result(unsafe { libc::pwrite(fd, buffer, len, to as i64) })
    }

    /// Pins pages, up to 16, in a pipe. Reading it gives what they hold by then, and unpins them.
    pub fn pin(&self, offset: usize, len: usize) -> io::Result<PipeReader> {
        let (reader, writer) = io::pipe()?;
        let iov_base = self.at(offset, len).cast();
        let range = libc::iovec {
            iov_base,
            iov_len: len,
        };
        // SAFETY: `at` checks the range, which the kernel only reads, through its own references.
        let pinned = result(unsafe { libc::vmsplice(writer.as_raw_fd(), &range, 1, 0) })?;
        assert!(
            pinned == len,
            "expected to pin {len} bytes, pinned {pinned}"
        );
        Ok(reader)
    }

    /// `FUTEX_WAIT` while the word has `value`, or `FUTEX_WAKE` of up to `value` waiters.
    pub fn futex(&self, offset: usize, operation: i32, value: u32) -> io::Result<usize> {
        let (word, forever) = (self.at(offset, 4), ptr::null::<libc::timespec>());
        assert!(matches!(operation, libc::FUTEX_WAIT | libc::FUTEX_WAKE));
        // SAFETY: `at` checks the word, and these two operations use no other memory.
        result(unsafe { libc::syscall(libc::SYS_futex, word, operation, value, forever) })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
