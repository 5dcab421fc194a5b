//! How much memory the directory takes. This has a process to itself, for it counts every allocation.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cxlpod_directory::{Directory, FileId, Frame, NodeId};

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        ALLOCATED.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn a_page_that_32_nodes_map_takes_at_most_16_bytes() {
    const PAGES: u32 = 8192;
    let before = ALLOCATED.load(Relaxed);
    let mut directory = Directory::new(32, PAGES);
    for owner in 0..32 {
        let file = FileId(owner.into());
        // No two pages are in neighbouring frames.
        let frames = (0..PAGES).map(|page| Frame(owner * PAGES + page * 1031 % PAGES));
        let frames: Vec<_> = frames.collect();
        for node in (owner..owner + 32).map(|node| NodeId::new(node as usize % 32)) {
            directory
                .attach(node, file, u64::from(PAGES) * 4096)
                .unwrap();
            let grants = directory.read(node, file, (0, PAGES), &frames).unwrap();
            grants
                .iter()
                .for_each(|grant| directory.commit(grant.frame()));
        }
    }
    assert_eq!(
        directory.usage(NodeId::new(7)).remote,
        31 * u64::from(PAGES)
    );
    let taken = ALLOCATED.load(Relaxed) - before;
    assert!(taken <= 16 * 32 * PAGES as usize, "{taken}");
}
