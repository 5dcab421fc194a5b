//! What relaxed mode guarantees, and what it does not.

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::path::Path;

use crate::cases::{self, Case};
use crate::check::{same, same_bytes};
use crate::pod::Pod;
use crate::sys::lock::{Kind, Mode};
use crate::sys::{self, Mapping};
use crate::{PAGE, files};

const CASES: &[Case] = &[
    ("merge-points", &merge_points),
    ("one-page", &one_page),
    ("last-merge-wins", &last_merge_wins),
    ("peers-fsync", &peers_fsync),
];

pub fn run(pod: Pod, dir: &Path, names: &[&str]) {
    cases::run(pod, dir, CASES, names);
}

/// A write is private until the writer does one of these.
fn merge_points(pod: Pod) {
    type Action = fn(&File);
    let points: [(&str, Action); 9] = [
        ("close", |file| drop(file.try_clone().expect("dup"))),
        ("fsync", |file| file.sync_all().expect("fsync")),
        ("unlock", |file| {
            Kind::Flock.set(file, Mode::Unlocked).expect("unlock")
        }),
        ("read", |file| {
            same(files::read(file, PAGE, 9).len(), 5, "its own last bytes")
        }),
        ("stat", |file| {
            same(files::size(file), PAGE + 5, "its own size")
        }),
        ("seek", |mut file| {
            same(
                file.seek(SeekFrom::End(0)).expect("seek"),
                PAGE as u64 + 5,
                "its own end",
            )
        }),
        ("truncate", |file| files::truncate(file, PAGE + 5)),
        ("mmap", |file| {
            same(
                Mapping::shared(file, PAGE).load(0, 1),
                vec![7],
                "its own byte",
            )
        }),
        ("open", |_| drop(File::open("open").expect("open"))),
    ];
    for (name, point) in points {
        let file = pod.all(|| files::open_with(name, libc::O_CREAT));
        pod.on(0, || files::write(&file, 0, &[7; PAGE + 5]));
        pod.except(0, || {
            same(
                files::size(&file),
                0,
                format_args!("the size before {name}"),
            )
        });
        pod.on(0, || point(&file));
        pod.except(0, || {
            same_bytes(&files::read(&file, 0, 2 * PAGE), &[7; PAGE + 5], 0, name)
        });
    }

    let file = pod.all(|| files::open_with("append", libc::O_CREAT));
    let appender = pod.all(|| files::open_with("append", libc::O_APPEND));
    pod.on(0, || files::write(&file, 0, b"first "));
    pod.on(0, || (&appender).write_all(b"second").expect("append"));
    pod.except(0, || {
        same_bytes(&files::read(&file, 0, PAGE), b"first second", 0, "append")
    });
}

/// Each node writes its own bytes of a page that is past the end, in the store, or on a peer.
fn one_page(pod: Pod) {
    for (name, old) in [("new", 0), ("stored", 0xff), ("cached", 0xff)] {
        pod.on(0, || {
            files::put(name, vec![old; usize::from(old != 0) * PAGE])
        });
        let file = pod.all(|| files::open(name));
        pod.on(0, || {
            if name == "stored" {
                sys::evict(&file, 0, 0)
            }
        });
        let mut expected = vec![old; if old == 0 { 100 * pod.nodes + 30 } else { PAGE }];
        for node in 0..pod.nodes {
            // The second touches the first, and the third leaves a gap.
            for at in [10, 0, 120].map(|at| 100 * node + at) {
                expected[at..at + 10].fill(node as u8 + 1);
                if node == pod.node {
                    files::write(&file, at, &expected[at..at + 10]);
                }
            }
        }
        pod.barrier();
        pod.all(|| drop(file));
        pod.all(|| same_bytes(&std::fs::read(name).expect("read"), &expected, 0, name));
    }
}

fn last_merge_wins(pod: Pod) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    pod.on(0, || files::write(&file, 0, b"early"));
    pod.on(1, || files::write(&file, 1, b"LATER"));
    pod.on(1, || files::size(&file));
    pod.on(0, || files::size(&file));
    pod.all(|| same_bytes(&files::read(&file, 0, PAGE), b"earlyR", 0, "two merges"));
}

fn peers_fsync(pod: Pod) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    pod.on(0, || files::write(&file, 3, b"data"));
    pod.on(1, || {
        file.sync_all().expect("fsync");
        same_bytes(
            &files::read(&file, 0, PAGE),
            b"\0\0\0data",
            0,
            "after fsync",
        );
    });
}
