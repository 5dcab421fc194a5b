//! A large store under a low limit on descriptors. The limit is the process's, so this test has a
//! binary to itself.

mod common;

use std::fs;

use common::{Fixture, ROOT, list, read, walk, write};
use cxlpod_store::{Errno, RenameFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const FOLDERS: usize = 200;
const FILES_PER_FOLDER: usize = 1000;

fn open_descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

#[test]
fn two_hundred_thousand_files_need_few_descriptors() {
    let limit = Rlimit {
        current: Some(1024),
        ..getrlimit(Resource::Nofile)
    };
    setrlimit(Resource::Nofile, limit).unwrap();
    let fixture = Fixture::new();
    let store = &fixture.store;
    let idle = open_descriptors();

    // Files that are referenced throughout, long after their descriptors have left the cache.
    let folder = fixture.folder(ROOT, "before");
    let moved = fixture.file(folder, "moved", "in a renamed folder");
    let replaced = fixture.file(ROOT, "replaced", "replaced by the host");
    let held = store.hold(fixture.file(ROOT, "held", "held")).unwrap();
    let busy = fixture.file(ROOT, "busy", "");
    store.unlink(ROOT, b"held").unwrap();
    store.unlink(ROOT, b"busy").unwrap();
    write(store, busy, 0, "written after its unlink").unwrap();

    let mut files = Vec::new();
    for folder in 0..FOLDERS {
        fs::create_dir(fixture.host(&folder.to_string())).unwrap();
        for file in 0..FILES_PER_FOLDER {
            let path = format!("{folder}/{file}");
            let host_file = fs::File::create(fixture.host(&path)).unwrap();
            host_file.set_len(files.len() as u64).unwrap();
            files.push(walk(store, &path).unwrap());
        }
    }
    for (size, &id) in (0..).zip(&files) {
        assert_eq!(store.stat(id).unwrap().size, size);
    }
    assert!(open_descriptors() <= idle + 128 + 2);

    let flags = RenameFlags::empty();
    store
        .rename(ROOT, b"before", ROOT, b"after", flags)
        .unwrap();
    assert_eq!(read(store, moved).unwrap(), "in a renamed folder");
    fs::write(fixture.host("new"), "another file").unwrap();
    fs::rename(fixture.host("new"), fixture.host("replaced")).unwrap();
    assert_eq!(read(store, replaced), Err(Errno::STALE));

    // More deleted files stay referenced than there are descriptors. The idle ones are given up.
    for folder in ["0", "1"] {
        let folder = walk(store, folder).unwrap();
        for name in list(store, folder) {
            store.unlink(folder, name.as_bytes()).unwrap();
        }
    }
    assert!(open_descriptors() <= idle + 128 + 256);
    assert_eq!(store.stat(files[0]), Err(Errno::STALE));
    assert_eq!(read(store, held.id()).unwrap(), "held");
    assert_eq!(read(store, busy).unwrap(), "written after its unlink");
}
