//! Descriptors that are open for writing, which keep the host from executing a file.

use std::fs;
use std::os::unix::fs::MetadataExt;

use cxlpod_store::{InodeId, Store};

use crate::common::{Fixture, ROOT, read, write};

/// Whether this process has the file open for writing, as `/proc` sees it.
fn is_written(fixture: &Fixture, file: InodeId) -> bool {
    let (device, ino) = (
        fs::metadata(fixture.host("")).unwrap().dev(),
        fixture.store.stat(file).unwrap().ino,
    );
    fs::read_dir("/proc/self/fd").unwrap().flatten().any(|fd| {
        let is_file =
            || fs::metadata(fd.path()).is_ok_and(|it| (it.dev(), it.ino()) == (device, ino));
        // Other tests reuse descriptor numbers meanwhile.
        is_file() && fd.metadata().is_ok_and(|link| link.mode() & 0o200 != 0) && is_file()
    })
}

fn writers(store: &Store) -> Vec<InodeId> {
    let mut writers = store.writers();
    writers.sort();
    writers
}

#[test]
fn a_file_stays_usable_when_writing_stops() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    let files = ["plain", "moved", "deleted"].map(|name| fixture.file(ROOT, name, "data"));
    fs::rename(fixture.host("moved"), fixture.host("elsewhere")).unwrap();
    store.unlink(ROOT, b"deleted").unwrap();
    assert_eq!(writers(store), files);
    for file in files {
        assert!(is_written(&fixture, file));
        store.stop_writing(file);
        assert_eq!(read(store, file).unwrap(), "data");
        assert!(!is_written(&fixture, file));
    }
    assert_eq!(writers(store), []);
    for file in files {
        write(store, file, 0, "more").unwrap();
    }
    assert_eq!(writers(store), files);
    store.forget(files[0], 1);
    assert_eq!(writers(store), files[1..]);
}
