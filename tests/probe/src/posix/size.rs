//! Where a file ends, and where it has holes.

use std::fs;
use std::io::{Read, Write};

use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE, SEEK_DATA, SEEK_END, SEEK_HOLE};

use crate::check::{fails, same, same_bytes};
use crate::mirror::Mirror;
use crate::noise::Noise;
use crate::pod::Pod;
use crate::sys::{self, Mapping, PUNCH, process};
use crate::{PAGE, files};

pub fn growth(pod: Pod) {
    const STEP: usize = PAGE + 300;
    pod.on(0, || files::put("file", ""));
    let (file, mut follower) = (files::open("file"), files::open("file"));
    let mut size = 0;

    // Each way to learn the size is the first to ask once, as it may refresh the others.
    for way in 0..3 {
        let mut new = Vec::new();
        pod.all(|| same(files::size(&file), size, "the size before growth"));
        pod.on(way % pod.nodes, || files::write(&file, size, &[7; STEP]));
        size += STEP;
        let seen = match way {
            0 => follower.read_to_end(&mut new).expect("read"),
            1 => sys::seek(&file, 0, SEEK_END).expect("lseek"),
            _ => fs::metadata("file").expect("stat").len() as usize,
        };
        same(seen, size, ["read to the end", "SEEK_END", "stat"][way]);
    }
    pod.barrier();

    // The longest extension wins, whichever comes last.
    for _ in 0..10 {
        pod.all(|| files::write(&file, size + pod.node * STEP, &[pod.node as u8 + 1; STEP]));
        let expected: Vec<_> = (1..=pod.nodes as u8).map(|byte| [byte; STEP]).collect();
        let seen = files::read(&file, size, (pod.nodes + 1) * STEP);
        same_bytes(
            &seen,
            expected.as_flattened(),
            size,
            "extensions at one time",
        );
        size += pod.nodes * STEP;
        pod.barrier();
    }

    pod.on(1, || drop(files::create("file")));
    same(files::size(&file), 0, "the size after O_TRUNC");
}

pub fn append(pod: Pod) {
    const RECORDS: usize = 60;
    // The first byte names the writer. No byte is zero.
    let record = |node: usize, number: usize| {
        let mut noise = Noise::new((node * RECORDS + number) as u64);
        let len = noise.below(if number.is_multiple_of(4) {
            3 * PAGE
        } else {
            200
        });
        [vec![node as u8 + 1], noise.bytes(len + 8)].concat()
    };
    let mut log = pod.all(|| files::open_with("log", libc::O_CREAT | libc::O_APPEND));
    let (mut follower, mut followed) = (files::open("log"), Vec::new());
    for number in 0..RECORDS {
        // So that no node can finish before another starts.
        if number % 10 == 9 {
            pod.barrier();
        }
        let record = record(pod.node, number);
        same(
            log.write(&record).expect("append"),
            record.len(),
            "bytes appended",
        );
        follower.read_to_end(&mut followed).expect("read");
    }
    pod.barrier();

    let whole = fs::read("log").expect("read");
    let (mut at, mut counts) = (0, vec![0; pod.nodes]);
    while let Some(&byte) = whole.get(at) {
        let node = usize::from(byte.wrapping_sub(1));
        assert!(
            node < pod.nodes,
            "expected a record at {at}, saw the byte {byte}"
        );
        let expected = record(node, counts[node]);
        let seen = &whole[at..whole.len().min(at + expected.len())];
        same_bytes(
            seen,
            &expected,
            at,
            format_args!("record {} of node {node}", counts[node]),
        );
        at += expected.len();
        counts[node] += 1;
    }
    same(counts, vec![RECORDS; pod.nodes], "records of each node");
    follower.read_to_end(&mut followed).expect("read");
    same_bytes(&followed, &whole, 0, "what was read during the appends");
}

pub fn truncate(pod: Pod) {
    // Once by the owner of the pages, and once by a peer. Both times they are dirty.
    for cutter in [0, 1] {
        let mut mirror = Mirror::create(pod, format!("cut-by-{cutter}"), 0, 8 * PAGE);
        let private = Mapping::private(&mirror.file, 8 * PAGE);
        private.store(5 * PAGE, b"a private copy");
        mirror.store(1, 2 * PAGE, 4 * PAGE);

        mirror.truncate(cutter, 2 * PAGE + 100);
        // A child starts without the shared mapping's page tables, so try this process's too.
        fails(
            mirror.mapping.pin(3 * PAGE, 1),
            libc::EFAULT,
            "a page past the end",
        );
        fails(
            private.pin(5 * PAGE, 1),
            libc::EFAULT,
            "a private copy past the end",
        );
        pod.all(|| process::fork(|| mirror.mapping.touch(3 * PAGE)).dies_of(libc::SIGBUS));

        mirror.truncate(1 - cutter, 6 * PAGE + 1);
        mirror.write(cutter, 2 * PAGE + 200, 50);
        mirror.check_stored();
        mirror.evict_everywhere();
        mirror.truncate(cutter, PAGE + 9);
        mirror.write(1 - cutter, 3 * PAGE, 10);
        mirror.truncate(cutter, 0);
        mirror.truncate(1 - cutter, 2 * PAGE);
    }
}

pub fn holes(pod: Pod) {
    const FAR: usize = 16 << 20;
    const MIDDLE: usize = FAR / 2;
    const END: usize = FAR + PAGE;
    let file = pod.all(|| files::open_with("sparse", libc::O_CREAT));
    // A disk may round data outwards, but must never call it a hole.
    let finds = |whence, from, expected: std::ops::RangeInclusive<usize>| {
        let seen = sys::seek(&file, from, whence).expect("lseek");
        assert!(
            expected.contains(&seen),
            "lseek {whence} from {from}: expected {expected:?}, saw {seen}"
        );
    };

    pod.on(0, || files::write(&file, 0, &[1; PAGE]));
    pod.on(1, || files::write(&file, FAR, &[2; PAGE]));
    pod.all(|| {
        finds(SEEK_DATA, 0, 0..=0);
        finds(SEEK_HOLE, 0, PAGE..=FAR / 4);
        finds(SEEK_DATA, FAR / 4, FAR / 4 * 3..=FAR);
        finds(SEEK_HOLE, FAR, END..=END);
        fails(
            sys::seek(&file, END, SEEK_DATA),
            libc::ENXIO,
            "SEEK_DATA at the end",
        );
        same_bytes(
            &files::read(&file, MIDDLE, PAGE),
            &[0; PAGE],
            MIDDLE,
            "a hole",
        );
    });

    // Only the storing node's page tables know of this data.
    let mapping = Mapping::shared(&file, END);
    pod.on(1, || mapping.store(MIDDLE, b"data"));
    pod.except(1, || finds(SEEK_DATA, FAR / 4, FAR / 4..=MIDDLE));

    pod.on(0, || {
        sys::allocate(&file, PUNCH, FAR / 4, FAR / 2).expect("punch")
    });
    // Before any node loads from the hole, which fills it on tmpfs.
    pod.all(|| finds(SEEK_DATA, FAR / 4, FAR / 4 * 3..=FAR));
    same_bytes(&mapping.load(MIDDLE, 4), &[0; 4], MIDDLE, "a punched hole");
}

pub fn fallocate(pod: Pod) {
    let mut mirror = Mirror::create(pod, "file", 0, 8 * PAGE + 50);
    mirror.allocate(1, 0, 4 * PAGE, 8 * PAGE + 7);
    mirror.allocate(0, FALLOC_FL_KEEP_SIZE, 0, 32 * PAGE);
    mirror.store(1, PAGE, 10 * PAGE);
    mirror.allocate(0, PUNCH, PAGE + 10, 3 * PAGE);
    mirror.allocate(1, PUNCH, 6 * PAGE + 10, 20);
    mirror.store(0, 2 * PAGE + 5, 100);
    mirror.check_stored();
    mirror.evict_everywhere();
    mirror.allocate(1, PUNCH, 9 * PAGE - 1, 20 * PAGE);

    // A store on tmpfs cannot zero a range.
    let trial = files::create(format!("trial-{}", pod.node));
    match sys::allocate(&trial, FALLOC_FL_ZERO_RANGE, 0, PAGE) {
        Ok(()) => {
            mirror.write(0, 0, 12 * PAGE);
            mirror.allocate(1, FALLOC_FL_ZERO_RANGE, 100, 2 * PAGE);
            mirror.allocate(0, FALLOC_FL_ZERO_RANGE, 11 * PAGE + 3, 4 * PAGE);
            mirror.check_stored();
        }
        refusal => fails(refusal, libc::EOPNOTSUPP, "zeroing a range"),
    }
}

/// What is stored past the end, in the last page, is gone once that page is written out.
pub fn mapped_tail(pod: Pod) {
    const END: usize = PAGE + 100;
    for (storer, syncer) in [(0, 0), (1, 1), (1, 0)] {
        let mut mirror = Mirror::create(pod, format!("file-{storer}-{syncer}"), 0, END);
        mirror.check("creation");
        pod.on(storer, || mirror.mapping.store(END + 50, b"past the end"));
        pod.on(syncer, || mirror.mapping.sync());
        mirror.check("a store past the end, and msync");
        mirror.truncate(1 - storer, 2 * PAGE);
    }
}
