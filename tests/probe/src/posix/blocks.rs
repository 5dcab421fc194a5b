//! The room that a file takes while its pages are dirty.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use crate::pod::Pod;
use crate::sys::{self, Mapping, PUNCH};
use crate::{PAGE, files};

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

pub fn of_dirty_files(pod: Pod) {
    dense(pod);
    sparse(pod);
}

fn dense(pod: Pod) {
    let file = pod.all(|| files::open_with("dense", libc::O_CREAT));
    let all_see = |pages, after| all_see(pod, "dense", &file, pages, after);
    all_see(0, "creation");
    pod.on(0, || files::write(&file, 0, &[1; 20_000]));
    all_see(5, "a write of 20,000 bytes");
    pod.on(1, || files::write(&file, 0, &[2; 20_000]));
    all_see(5, "a peer's write of the same bytes");
    pod.on(0, || {
        file.sync_all().expect("fsync");
        files::write(&file, 20_000, &vec![3; MIB]);
    });
    all_see(5 + MIB / PAGE, "fsync and a write of 1 MiB");
    pod.on(1, || files::truncate(&file, 8 * PAGE));
    all_see(8, "truncate");
}

fn sparse(pod: Pod) {
    let file = pod.all(|| files::open_with("sparse", libc::O_CREAT));
    let all_see = |pages, after| all_see(pod, "sparse", &file, pages, after);
    pod.on(0, || files::write(&file, GIB, b"x"));
    all_see(1, "a write of one byte after a hole");
    pod.on(1, || files::write(&file, GIB / 2, b"x"));
    all_see(2, "a write of one byte in a hole");

    // Without reading ahead, as ext4 may allocate a whole large folio for one store.
    let mapping = Mapping::shared_page(&file, GIB / 4);
    mapping.advise(libc::MADV_RANDOM);
    pod.on(0, || mapping.touch(0));
    all_see(2, "a load from a hole");
    pod.on(1, || mapping.store(0, b"x"));
    all_see(3, "a store in a hole");
    pod.on(0, || mapping.store(1, b"x"));
    all_see(3, "a peer's store to the same page");

    pod.on(0, || {
        sys::allocate(&file, PUNCH, GIB / 2, PAGE).expect("punch")
    });
    all_see(2, "punching out a dirty page");
    pod.on(1, || file.sync_all().expect("fsync"));
    all_see(2, "fsync");
}

#[track_caller]
fn all_see(pod: Pod, name: &str, file: &File, pages: usize, after: &str) {
    // An inode of ext4 holds four extents. More take a block, which counts too.
    let most = pages + usize::from(pages > 4);
    let expected = pages * PAGE / 512..=most * PAGE / 512;
    for stat in [file.metadata(), fs::metadata(name)] {
        let seen = stat.expect("stat").blocks() as usize;
        assert!(
            expected.contains(&seen),
            "after {after}: expected {expected:?} blocks, saw {seen}"
        );
    }
    pod.barrier();
}
