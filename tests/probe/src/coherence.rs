//! What one node writes, all others see at once, with no `fsync`.

use std::fs;
use std::path::Path;

use crate::check::same_bytes;
use crate::mirror::Mirror;
use crate::pod::Pod;
use crate::sys::Mapping;
use crate::{PAGE, files};

/// The length of each run of equal bytes in the file `final`.
const RUN: usize = 3000;

/// Leaves `dir/final`, never synced. For each node `n` in order, it holds 3000 times the byte
/// `b'a' + n`, which that node wrote, and then 3000 times `b'A' + n`, which it stored.
pub fn run(pod: Pod, dir: &Path) {
    pod.on(0, || fs::create_dir_all(dir).expect("mkdir"));
    for writer in 0..pod.nodes {
        let path = dir.join(format!("turn-{writer}"));
        let mut mirror = Mirror::create(pod, &path, pod.after(writer), 6 * PAGE + 100);
        cached_pages(&mut mirror, writer);
        growth(&mut mirror, writer);
        private_copies(pod, &mut mirror, writer);
        uncached_pages(&mut mirror, writer);
    }
    leave_final(pod, &dir.join("final"));
}

/// A peer owns the pages. The first write finds its page in that peer's cache only.
fn cached_pages(mirror: &mut Mirror, writer: usize) {
    mirror.write(writer, PAGE, PAGE);
    mirror.write(writer, 3 * PAGE - 7, 20);
    mirror.store(writer, 4 * PAGE - 100, PAGE + 200);
}

/// Within the last page, across its end, and past a hole. The writer owns the new pages.
fn growth(mirror: &mut Mirror, writer: usize) {
    mirror.write(writer, 6 * PAGE + 150, 50);
    mirror.write(writer, 6 * PAGE + 200, 2 * PAGE);
    mirror.write(writer, 11 * PAGE, PAGE + 1);
    mirror.store(writer, 7 * PAGE + 1, 3 * PAGE);
}

/// Every node copies a page of the writer and one of its peer, and reads a third without copying.
fn private_copies(pod: Pod, mirror: &mut Mirror, writer: usize) {
    let private = Mapping::private(&mirror.file, 8 * PAGE);
    let mark = [pod.node as u8; 64];
    private.touch(2 * PAGE);
    let copies = [0, 7 * PAGE].map(|offset| {
        private.store(offset, &mark);
        let rest = &mirror.expected[offset + mark.len()..offset + PAGE];
        (offset, [&mark, rest].concat())
    });
    pod.barrier();
    mirror.check("stores to private mappings");

    mirror.write(writer, 0, 8 * PAGE);
    for (offset, copy) in copies {
        same_bytes(&private.load(offset, PAGE), &copy, offset, "a private copy");
    }
    let (seen, shared) = (private.load(2 * PAGE, PAGE), &mirror.expected[2 * PAGE..]);
    same_bytes(
        &seen,
        &shared[..PAGE],
        2 * PAGE,
        "a private page not copied",
    );
    pod.barrier();
}

fn uncached_pages(mirror: &mut Mirror, writer: usize) {
    mirror.evict_everywhere();
    mirror.write(writer, 2 * PAGE, 2 * PAGE);
    mirror.evict_everywhere();
    mirror.write(writer, 5 * PAGE + 11, 300);
    mirror.evict_everywhere();
    mirror.store(writer, 9 * PAGE - 5, 10);
}

fn leave_final(pod: Pod, path: &Path) {
    pod.on(0, || drop(files::create(path)));
    let file = files::open(path);
    let mapping = Mapping::shared(&file, 2 * RUN * pod.nodes);
    let mut expected = Vec::new();
    for node in 0..pod.nodes {
        let [written, stored] = [b'a', b'A'].map(|first| [first + node as u8; RUN]);
        pod.on(node, || {
            files::write(&file, expected.len(), &[written, [0; RUN]].concat());
            mapping.store(expected.len() + RUN, &stored);
        });
        expected.extend([written, stored].concat());
    }
    same_bytes(&fs::read(path).expect("read"), &expected, 0, "final");
}
