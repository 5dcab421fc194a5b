//! One node's own mappings of the pod's RAM, in which each frame is open or closed.
//!
//! A frame is open if it has a page table entry, so any pattern of frames takes one mapping and one
//! KVM slot for each peer. An access to a closed frame waits until that is opened.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::io::Errno;
use rustix::mm::{Advice, MprotectFlags, madvise, mprotect};
use vm_memory::{Bytes, FileOffset, MmapRegion};

use crate::userfault::{self, Userfault};
use crate::{PAGE_SIZE, PodMemory};

/// An access that waits at a closed frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Touch {
    /// Whose RAM it is to.
    pub node: usize,
    /// The device address of the page.
    pub offset: u64,
    /// Its frame, unless it is in the padding.
    pub frame: Option<u32>,
}

/// A window on each node's RAM. Its descriptor is readable while there is a [`Touch`] to take.
pub struct Windows {
    mappings: Vec<MmapRegion>,
    faults: Userfault,
    memory: Arc<PodMemory>,
}

impl Windows {
    /// The ioctls that are made after [`new`](Self::new).
    pub const IOCTLS: &[u64] = &[userfault::CONTINUE, userfault::WAKE];

    /// Windows for KVM, with every frame closed.
    pub fn new(memory: Arc<PodMemory>) -> io::Result<Self> {
        Self::with(memory, Userfault::new(true)?)
    }

    /// Fails if this process could not make windows.
    pub fn check() -> io::Result<()> {
        Userfault::new(true).map(drop)
    }

    fn with(memory: Arc<PodMemory>, faults: Userfault) -> io::Result<Self> {
        let map = |node| {
            let file = FileOffset::new(memory.file(node).try_clone()?, 0);
            let mapping = MmapRegion::from_file(file, memory.capacity() as usize);
            let mapping: MmapRegion = mapping.map_err(io::Error::other)?;
            faults.register(mapping.as_ptr() as u64, memory.capacity())?;
            for advice in [Advice::LinuxNoHugepage, Advice::LinuxDontDump] {
                // SAFETY: the range is our new mapping, and neither hint changes its contents.
                let _ = unsafe { madvise(mapping.as_ptr().cast(), mapping.size(), advice) };
            }
            io::Result::Ok(mapping)
        };
        let mappings = (0..memory.nodes()).map(map).collect::<io::Result<_>>()?;
        Ok(Self {
            mappings,
            faults,
            memory,
        })
    }

    /// Where in this process the window on `node` starts.
    pub fn address(&self, node: usize) -> u64 {
        self.mappings[node].as_ptr() as u64
    }

    /// Takes an access that waits, if there is one.
    pub fn next_touch(&self) -> io::Result<Option<Touch>> {
        let frames = u64::from(self.memory.frames_per_node());
        let locate = |address: u64| {
            (0..self.mappings.len()).find_map(|node| {
                let offset = address.checked_sub(self.address(node))?;
                let page = offset / PAGE_SIZE;
                let frame = (page < frames).then(|| (node as u64 * frames + page) as u32);
                (offset < self.memory.capacity()).then_some(Touch {
                    node,
                    offset,
                    frame,
                })
            })
        };
        Ok(self.faults.next_fault()?.and_then(locate))
    }

    /// [Opens](Self::open_run) `frame`, and the runs in `ahead`.
    pub fn open(&self, frame: u32, ahead: impl IntoIterator<Item = Range<u32>>) -> io::Result<()> {
        let mut runs = std::iter::once(frame..frame.saturating_add(1)).chain(ahead);
        runs.try_for_each(|run| self.open_run(run))
    }

    /// Opens `frames`, and lets the accesses to them go on.
    pub fn open_run(&self, mut frames: Range<u32>) -> io::Result<()> {
        while let Some((address, len)) = self.spans(frames.clone()).next() {
            let opened = match self.faults.map(address, len) {
                Err(cause) if cause.raw_os_error() == Some(libc::EFAULT) => {
                    // Only a page that exists can be mapped, and reading one makes it.
                    let page = self.memory.frame(frames.start).ok_or(Errno::FAULT)?;
                    std::hint::black_box(page.read_obj::<u8>(0).map_err(io::Error::other)?);
                    self.faults.map(address, len)?
                }
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
                    self.faults.wake(address, PAGE_SIZE)?;
                    PAGE_SIZE
                }
                mapped => mapped?,
            };
            frames.start += (opened / PAGE_SIZE) as u32;
        }
        Ok(())
    }

    /// Returns once no CPU can reach `frames` through these windows.
    pub fn close(&self, frames: Range<u32>) -> io::Result<()> {
        self.spans(frames).try_for_each(|(address, len)| {
            // SAFETY: the range is in a shared mapping of ours, whose contents stay in its file.
            Ok(unsafe { madvise(address as _, len as usize, Advice::LinuxDontNeed) }?)
        })
    }

    /// Makes every access fail from now on, including those that wait.
    pub fn seal(&self) -> io::Result<()> {
        self.mappings.iter().try_for_each(|mapping| {
            // SAFETY: the mapping is ours, and no Rust code reads or writes through it.
            unsafe {
                mprotect(
                    mapping.as_ptr().cast(),
                    mapping.size(),
                    MprotectFlags::empty(),
                )
            }?;
            self.faults
                .wake(mapping.as_ptr() as u64, mapping.size() as u64)
        })
    }

    /// The address and the length of each window's part of `frames`.
    fn spans(&self, frames: Range<u32>) -> impl Iterator<Item = (u64, u64)> {
        let per_node = self.memory.frames_per_node();
        (0..self.mappings.len()).filter_map(move |node| {
            let first = node as u32 * per_node;
            let [start, end] = [frames.start, frames.end]
                .map(|frame| u64::from(frame.saturating_sub(first).min(per_node)) * PAGE_SIZE);
            (start < end).then(|| (self.address(node) + start, end - start))
        })
    }
}

impl AsFd for Windows {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.faults.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::FileExt;

    use rustix::event::{PollFd, PollFlags, poll};
    use vm_memory::VolatileMemory;

    use super::*;

    fn windows(frames: u64) -> Windows {
        let memory = Arc::new(PodMemory::new(2, frames * PAGE_SIZE).unwrap());
        Windows::with(memory, Userfault::new(false).unwrap()).unwrap()
    }

    /// Which of node 1's frames have a page table entry.
    fn open_pages(windows: &Windows) -> Vec<usize> {
        let mut entries = vec![0; windows.memory.frames_per_node() as usize * 8];
        let map = File::open("/proc/self/pagemap").unwrap();
        map.read_exact_at(&mut entries, windows.address(1) / PAGE_SIZE * 8)
            .unwrap();
        let entries = entries.chunks(8).enumerate();
        entries
            .filter_map(|(page, entry)| (entry[7] >= 0x80).then_some(page))
            .collect()
    }

    #[test]
    fn an_access_waits_until_its_frame_is_opened_and_again_once_it_is_closed() {
        let windows = windows(16);
        let (frame, offset) = (16 + 5, 5 * PAGE_SIZE);
        let page = windows.memory.frame(frame).unwrap();
        for value in [1u8, 2] {
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    windows.mappings[1]
                        .as_volatile_slice()
                        .write_obj(value, offset as usize)
                        .unwrap()
                });
                poll(&mut [PollFd::new(&windows, PollFlags::IN)], None).unwrap();
                let touch = Touch {
                    node: 1,
                    offset,
                    frame: Some(frame),
                };
                assert_eq!(windows.next_touch().unwrap(), Some(touch));
                assert_eq!(page.read_obj::<u8>(0).unwrap(), value - 1);
                windows.open(frame, None).unwrap();
            });
            assert_eq!(page.read_obj::<u8>(0).unwrap(), value);
            assert_eq!(open_pages(&windows), [5]);
            windows.close(frame..frame + 1).unwrap();
        }
    }

    #[test]
    fn a_run_is_opened_past_frames_that_are_open_or_were_never_touched() {
        let windows = windows(16);
        windows.open(18, None).unwrap();
        windows.open_run(14..21).unwrap();
        assert_eq!(open_pages(&windows), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn a_hundred_thousand_scattered_frames_take_one_mapping() {
        const FRAMES: u32 = 200_000;
        let windows = windows(FRAMES.into());
        for frame in (FRAMES..2 * FRAMES).step_by(2) {
            windows.open(frame, None).unwrap();
        }
        assert!(
            open_pages(&windows)
                .into_iter()
                .eq((0..FRAMES as usize).step_by(2))
        );
        let (start, len) = (windows.address(1), windows.memory.capacity());
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        assert!(maps.contains(&format!("{start:x}-{:x} ", start + len)));
        windows.close(0..2 * FRAMES).unwrap();
        assert_eq!(open_pages(&windows), [0; 0]);
    }
}
