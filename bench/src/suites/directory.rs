//! The `directory` suite: the state machine by itself, with 32 nodes and ever more pages.

use std::time::Instant;

use cxlpod_directory::{Directory, FileId, Frame, NodeId, PAGE_SIZE, Refusal};

use crate::error::{Error, Result};
use crate::rig::memory_of;
use crate::stage::Stage;
use crate::workloads::Random;

pub const SIZES: [(&str, u32); 2] = [
    ("1 million pages", 1_000_000),
    ("10 million pages", 10_000_000),
];

const NODES: u32 = 32;
const RUN: u32 = 250;
const ROUNDS: u32 = 100_000;

pub fn measure(stage: &mut Stage<'_>) -> Result<()> {
    let refused = |refusal| Error::Workload(format!("the directory refused: {refusal}"));
    for (case, pages) in SIZES {
        // SAFETY: this only gives back freed memory, whose reuse would not show.
        unsafe { libc::malloc_trim(0) };
        let before = memory_of(std::process::id())?;
        let mut directory = filled(pages / NODES).map_err(refused)?;
        let bytes = memory_of(std::process::id())?.saturating_sub(before);
        let started = Instant::now();
        churn(&mut directory, pages / NODES).map_err(refused)?;
        let seconds = started.elapsed().as_secs_f64() / f64::from(ROUNDS);
        stage.record(case, "time", "us", seconds * 1e6);
        stage.record(
            case,
            "memory",
            "bytes a page",
            bytes as f64 / f64::from(pages),
        );
    }
    Ok(())
}

/// Each node owns one file, which fills its RAM.
fn filled(each: u32) -> Result<Directory, Refusal> {
    let mut directory = Directory::new(NODES as usize, each);
    for owner in 0..NODES {
        let file = FileId(owner.into());
        for other in 0..NODES {
            directory.attach(node(other), file, u64::from(each) * PAGE_SIZE)?;
        }
        for first in (0..each).step_by(RUN as usize) {
            let frames: Vec<_> = (first..first + RUN)
                .map(|page| Frame(owner * each + page))
                .collect();
            directory.read(node(owner), file, (first, RUN), &frames)?;
            frames.into_iter().for_each(|frame| directory.commit(frame));
        }
    }
    Ok(directory)
}

/// A round is a random page's whole life: shared, evicted, released and read again.
fn churn(directory: &mut Directory, each: u32) -> Result<(), Refusal> {
    let mut random = Random::new(1);
    for _ in 0..ROUNDS {
        let frame = Frame(random.below(u64::from(NODES * each)) as u32);
        let (owner, run) = (frame.0 / each, (frame.0 % each, 1));
        let (file, owner, sharer) = (FileId(owner.into()), node(owner), node(owner + 1));
        directory.read(sharer, file, run, &[])?;
        directory.evict(owner, frame, false)?;
        directory.next_notice(sharer, 1);
        directory.release(sharer, frame, false);
        directory.next_notice(owner, 1);
        directory.read(owner, file, run, &[frame])?;
        directory.commit(frame);
    }
    Ok(())
}

fn node(number: u32) -> NodeId {
    NodeId::new((number % NODES) as usize)
}
