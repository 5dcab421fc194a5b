//! Opening and claiming.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use cxlpod_store::{Errno, OpenError, Owner, Store};

use crate::common::{Fixture, ROOT, read, walk, write};
use crate::unprivileged;

#[test]
fn a_bad_folder_is_named_with_its_fix() {
    unprivileged(|| {
        let fixture = Fixture::new();
        fs::write(fixture.host("file"), "").unwrap();
        for (name, mode) in [("unlistable", 0o100), ("unsearchable", 0o400)] {
            fs::create_dir(fixture.host(name)).unwrap();
            fs::set_permissions(fixture.host(name), Permissions::from_mode(mode)).unwrap();
        }
        for (name, advice) in [
            ("missing", "mkdir -p"),
            ("file", "is not a folder"),
            ("unlistable", "chmod u+rx"),
            ("unsearchable", "chmod u+rx"),
        ] {
            let message = Store::open(fixture.host(name)).err().unwrap().to_string();
            assert!(message.contains(name), "{message}");
            assert!(message.contains(advice), "{message}");
        }
        fs::remove_dir(fixture.host("unlistable")).unwrap();
    });
}

#[test]
fn a_claim_excludes_others_and_leaves_nothing() {
    let fixture = Fixture::new();
    let dir = fixture.host("");
    let lock = Store::lock(&dir).unwrap();
    assert!(matches!(Store::lock(&dir), Err(OpenError::InUse(_))));
    assert!(Store::open(&dir).is_ok());
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    drop(lock);
    assert!(Store::lock(&dir).is_ok());
}

#[test]
fn a_read_only_folder_opens_and_refuses_changes() {
    unprivileged(|| {
        let fixture = Fixture::new();
        let chmod = |path, mode| {
            fs::set_permissions(fixture.host(path), Permissions::from_mode(mode)).unwrap();
        };
        fs::write(fixture.host("file"), "kept").unwrap();
        chmod("file", 0o444);
        chmod("", 0o555);
        let store = Store::open(fixture.host("")).unwrap();
        let file = walk(&store, "file").unwrap();
        let created = store.create(ROOT, b"new", 0o644, Owner::ROOT);
        assert_eq!(created, Err(Errno::ACCESS));
        assert_eq!(store.unlink(ROOT, b"file"), Err(Errno::ACCESS));
        assert_eq!(write(&store, file, 0, "lost"), Err(Errno::ACCESS));
        assert_eq!(read(&store, file).unwrap(), "kept");
        chmod("", 0o755);
    });
}
