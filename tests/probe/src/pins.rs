//! A peer holds on to pages, or uses them in rare ways, while their owner wants them back.

use std::io::{PipeReader, Read};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crate::cases::{self, Case};
use crate::check::{fails, same_bytes};
use crate::knobs::Knobs;
use crate::mirror::Mirror;
use crate::pod::Pod;
use crate::sys::{self, Mapping, process};
use crate::{PAGE, files};

const OWNER: usize = 0;
const PEER: usize = 1;
const LEN: usize = 8 * PAGE;

/// A way for a node to drop the clean pages that it has not mapped.
type Evict<'a> = &'a dyn Fn(&Mirror);

pub fn run(pod: Pod, dir: &Path, names: &[&str], knobs: Option<Knobs>) {
    let cases: &[Case] = &[
        ("vmsplice", &|pod| vmsplice(pod, &Mirror::evict_here)),
        ("mlock", &|pod| mlock(pod, &Mirror::evict_here)),
        ("quarantine", &quarantine),
        ("fork", &fork),
        ("madvise", &madvise),
        ("futex", &futex),
        ("writers", &|pod| writers(pod, &Mirror::evict_here)),
    ];
    let Some(knobs) = knobs else {
        return cases::run(pod, dir, cases, names);
    };
    let drop_caches = |mirror: &Mirror| {
        mirror.mapping.advise(libc::MADV_DONTNEED);
        knobs.drop_caches();
    };
    let more: &[Case] = &[
        ("vmsplice-drop-caches", &|pod| vmsplice(pod, &drop_caches)),
        ("mlock-drop-caches", &|pod| mlock(pod, &drop_caches)),
        ("writers-drop-caches", &|pod| writers(pod, &drop_caches)),
        ("compaction", &|pod| compaction(pod, knobs)),
    ];
    cases::run(pod, dir, &[cases, more].concat(), names);
}

/// There is still one copy of each page after its owner has tried to evict it.
fn evict_and_use(pod: Pod, mirror: &mut Mirror, evict: Evict) {
    for writer in [OWNER, PEER] {
        pod.on(OWNER, || {
            mirror.file.sync_data().expect("fdatasync");
            evict(mirror);
        });
        mirror.check("the owner's eviction");
        mirror.write(writer, PAGE - 10, 2 * PAGE);
        mirror.store(1 - writer, 4 * PAGE + 10, 2 * PAGE);
    }
}

fn drain(mut pipe: PipeReader) -> Vec<u8> {
    let mut bytes = Vec::new();
    pipe.read_to_end(&mut bytes).expect("read the pipe");
    bytes
}

fn vmsplice(pod: Pod, evict: Evict) {
    let mut mirror = Mirror::create(pod, "file", OWNER, LEN);
    let pipe = pod.on(PEER, || mirror.mapping.pin(0, LEN).expect("vmsplice"));
    evict_and_use(pod, &mut mirror, evict);
    if let Some(pipe) = pipe {
        same_bytes(&drain(pipe), &mirror.expected, 0, "the pinned pages");
    }
    mirror.check_stored();
}

fn mlock(pod: Pod, evict: Evict) {
    let mut mirror = Mirror::create(pod, "file", OWNER, LEN);
    let locked = Mapping::shared(&mirror.file, LEN);
    pod.on(PEER, || locked.lock());
    evict_and_use(pod, &mut mirror, evict);
    mirror.change(PEER, 0, LEN, |_, bytes| locked.store(0, bytes));
    drop(locked);
    mirror.check_stored();
}

/// Pinned pages that are cut off their file keep their bytes: the owner must not use them again.
fn quarantine(pod: Pod) {
    let mut mirror = Mirror::create(pod, "file", OWNER, LEN);
    let before = mirror.expected.clone();
    let pipe = pod.on(PEER, || mirror.mapping.pin(0, LEN).expect("vmsplice"));
    mirror.truncate(OWNER, 0);
    mirror.write(OWNER, 0, 16 * LEN);
    mirror.store(PEER, 0, LEN);
    if let Some(pipe) = pipe {
        same_bytes(&drain(pipe), &before, 0, "pinned pages that were truncated");
    }
    mirror.check_stored();
}

/// A child's stores to a shared mapping reach everyone, and those to a private one nobody.
fn fork(pod: Pod) {
    let mut mirror = Mirror::create(pod, "file", OWNER, LEN);
    let private = Mapping::private(&mirror.file, LEN);
    private.store(0, b"parent");
    private.touch(PAGE);
    mirror.change(PEER, 2 * PAGE, 2 * PAGE, |mirror, bytes| {
        let child = process::fork(|| {
            same_bytes(&private.load(0, 6), b"parent", 0, "an inherited copy");
            private.store(0, &[0; 2 * PAGE]);
            mirror.mapping.store(2 * PAGE, bytes);
        });
        child.succeeds();
    });
    let expected = [b"parent", &mirror.expected[6..]].concat();
    same_bytes(
        &private.load(0, LEN),
        &expected,
        0,
        "the parent's private mapping",
    );
    mirror.check_stored();
}

/// No advice loses a store that only the peer's page tables know of.
fn madvise(pod: Pod) {
    use libc::{MADV_COLD, MADV_DONTNEED, MADV_PAGEOUT, MADV_POPULATE_WRITE, MADV_WILLNEED};
    for advice in [
        MADV_DONTNEED,
        MADV_COLD,
        MADV_PAGEOUT,
        MADV_WILLNEED,
        MADV_POPULATE_WRITE,
    ] {
        let mut mirror = Mirror::create(pod, format!("advice-{advice}"), OWNER, LEN);
        pod.on(OWNER, || mirror.file.sync_data().expect("fdatasync"));
        mirror.change(PEER, 100, 3 * PAGE, |mirror, bytes| {
            let mapping = Mapping::shared(&mirror.file, LEN);
            mapping.store(100, bytes);
            mapping.advise(advice);
        });
        mirror.check_stored();
    }
}

/// Two processes of one node meet on a word in another node's memory.
fn futex(pod: Pod) {
    let mirror = Mirror::create(pod, "file", OWNER, LEN);
    let futex = |operation, value| mirror.mapping.futex(0, operation, value);
    pod.on(OWNER, || mirror.mapping.word(0).store(7, Relaxed));
    pod.on(PEER, || {
        fails(
            futex(libc::FUTEX_WAIT, 6),
            libc::EAGAIN,
            "waiting on another value",
        );
        let waiter = process::fork(|| {
            futex(libc::FUTEX_WAIT, 7).expect("FUTEX_WAIT");
        });
        // Only a wake-up can tell that the child has begun to wait.
        let deadline = Instant::now() + Duration::from_secs(30);
        while futex(libc::FUTEX_WAKE, 1).expect("FUTEX_WAKE") == 0 {
            assert!(
                Instant::now() < deadline,
                "expected to wake a waiter, saw none"
            );
            thread::yield_now();
        }
        waiter.succeeds();
    });
}

/// Three writers, or one for each node, count in every page and evict by turns. Each page starts
/// with a word that all add to, followed by one for each writer to read and write.
fn writers(pod: Pod, evict: Evict) {
    const ROUNDS: usize = 48;
    let writers = pod.nodes.max(3);
    let mut mirror = Mirror::create(pod, "file", OWNER, 0);
    mirror.truncate(OWNER, LEN);

    let count = |writer: usize| {
        for round in 0..ROUNDS {
            for page in (0..LEN).step_by(PAGE) {
                mirror.mapping.word(page).fetch_add(1, Relaxed);
                let slot = page + 8 * (1 + writer);
                let seen = files::read(&mirror.file, slot, 8);
                same_bytes(&seen, &round.to_le_bytes(), slot, "a writer's own count");
                files::write(&mirror.file, slot, &(round + 1).to_le_bytes());
            }
            match (round + writer) % 4 {
                0 => {
                    mirror.file.sync_data().expect("fdatasync");
                    evict(&mirror);
                }
                1 => sys::evict(&mirror.file, 0, 0),
                _ => thread::yield_now(),
            }
        }
    };
    let here = (pod.node..writers).step_by(pod.nodes);
    let children: Vec<_> = here.map(|writer| process::fork(|| count(writer))).collect();
    pod.all(|| children.into_iter().for_each(process::Child::succeeds));

    let counts = [vec![writers * ROUNDS], vec![ROUNDS; writers]].concat();
    let counts: Vec<u8> = counts.into_iter().flat_map(usize::to_le_bytes).collect();
    for page in mirror.expected.chunks_mut(PAGE) {
        page[..counts.len()].copy_from_slice(&counts);
    }
    mirror.check("writers raced evictions");
    mirror.check_stored();
}

/// A page that compaction moved would leave its peers with the old frame.
fn compaction(pod: Pod, knobs: Knobs) {
    const LEN: usize = 200 * PAGE;
    let mut mirror = Mirror::create(pod, "file", OWNER, LEN);
    mirror.check("creation");
    pod.all(|| knobs.compact_memory());
    mirror.write(OWNER, 0, LEN);
    mirror.store(PEER, 0, LEN);
}
