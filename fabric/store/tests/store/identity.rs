//! Owners, modes and extended attributes, with and without privilege.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use cxlpod_store::{Errno, FileType, Owner, SetAttr, Store, XattrFlags};
use libc::{S_IFCHR, S_IFDIR, S_IFREG};

use crate::common::{Fixture, ROOT, read, walk, write};
use crate::unprivileged;

const USER: Owner = Owner { uid: 70, gid: 80 };

fn as_any_user(test: fn()) {
    test();
    unprivileged(test);
}

fn host_mode(fixture: &Fixture, path: &str) -> u32 {
    fs::symlink_metadata(fixture.host(path)).unwrap().mode()
}

fn chmod(mode: u32) -> SetAttr {
    SetAttr {
        mode: Some(mode),
        ..Default::default()
    }
}

#[test]
fn what_the_host_must_not_hold_is_there_for_the_next_pod() {
    as_any_user(|| {
        let fixture = Fixture::new();
        let store = &fixture.store;
        store.create(ROOT, b"setuid", 0o6755, USER).unwrap();
        store.create(ROOT, b"locked", 0, USER).unwrap();
        store.create(ROOT, b"open", 0o666, USER).unwrap();
        store.mkdir(ROOT, b"folder", 0o3050, USER).unwrap();
        store
            .mknod(ROOT, b"null", S_IFCHR | 0o666, 259, USER)
            .unwrap();

        let next = Store::open(fixture.host("")).unwrap();
        for (name, in_guest, on_host, rdev) in [
            ("setuid", S_IFREG | 0o6755, S_IFREG | 0o755, 0),
            ("locked", S_IFREG, S_IFREG | 0o600, 0),
            ("open", S_IFREG | 0o666, S_IFREG | 0o666, 0),
            ("folder", S_IFDIR | 0o3050, S_IFDIR | 0o1750, 0),
            ("null", S_IFCHR | 0o666, S_IFREG | 0o666, 259),
        ] {
            let attr = next.lookup(ROOT, name.as_bytes()).unwrap().attr;
            assert_eq!((attr.mode, attr.rdev), (in_guest, rdev), "{name}");
            assert_eq!((attr.uid, attr.gid), (USER.uid, USER.gid), "{name}");
            assert_eq!(host_mode(&fixture, name), on_host, "{name}");
        }
        write(&next, walk(&next, "locked").unwrap(), 0, "usable").unwrap();
        assert_eq!(read(&next, walk(&next, "null").unwrap()), Err(Errno::INVAL));
        let listing = next.readdir(ROOT, 0).unwrap();
        let null = listing.iter().find(|entry| entry.name == b"null").unwrap();
        assert_eq!(null.kind, FileType::CharacterDevice);
    });
}

#[test]
fn a_symlink_keeps_its_owner_after_it_is_forgotten() {
    as_any_user(|| {
        let fixture = Fixture::new();
        let store = &fixture.store;
        store.forget(store.symlink(ROOT, b"link", b"x", USER).unwrap().id, 1);
        let attr = store.lookup(ROOT, b"link").unwrap().attr;
        assert_eq!((attr.uid, attr.gid), (USER.uid, USER.gid));
    });
}

#[test]
fn a_setgid_folder_passes_on_its_group() {
    as_any_user(|| {
        let fixture = Fixture::new();
        let store = &fixture.store;
        let shared = store.mkdir(ROOT, b"shared", 0o2777, USER).unwrap().id;
        let file = store.create(shared, b"f", 0o644, Owner::ROOT).unwrap().attr;
        let folder = store.mkdir(shared, b"d", 0o755, Owner::ROOT).unwrap().attr;
        assert_eq!((file.uid, file.gid, file.mode), (0, 80, S_IFREG | 0o644));
        assert_eq!((folder.gid, folder.mode), (80, S_IFDIR | 0o2755));
    });
}

#[test]
fn a_host_setuid_file_is_disarmed_before_a_guest_writes_it() {
    as_any_user(|| {
        let fixture = Fixture::new();
        let store = &fixture.store;
        fs::write(fixture.host("program"), "trusted").unwrap();
        fs::set_permissions(fixture.host("program"), Permissions::from_mode(0o6755)).unwrap();
        let program = walk(store, "program").unwrap();
        write(store, program, 0, "changed").unwrap();
        assert_eq!(host_mode(&fixture, "program"), S_IFREG | 0o755);
        assert_eq!(store.stat(program).unwrap().mode, S_IFREG | 0o6755);
    });
}

#[test]
fn the_record_goes_when_the_host_can_hold_everything() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    fs::write(fixture.host("file"), "").unwrap();
    let file = walk(store, "file").unwrap();
    let record = || rustix::fs::getxattr(fixture.host("file"), "user.cxlpod.stat", &mut [0; 64]);
    store.setattr(file, &chmod(0o6744)).unwrap();
    assert!(record().is_ok());
    let changes = SetAttr {
        drop_privileges: true,
        ..Default::default()
    };
    let mode = store.setattr(file, &changes).unwrap().mode;
    assert_eq!(mode, S_IFREG | 0o2744, "setgid needs group execute to go");
    store.setattr(file, &chmod(0o640)).unwrap();
    assert_eq!(record(), Err(Errno::NODATA));
}

#[test]
fn a_later_chmod_on_the_host_shows() {
    let fixture = Fixture::new();
    let file = fixture.store.create(ROOT, b"f", 0o444, USER).unwrap().id;
    fs::set_permissions(fixture.host("f"), Permissions::from_mode(0o755)).unwrap();
    let attr = fixture.store.stat(file).unwrap();
    assert_eq!((attr.mode, attr.uid), (S_IFREG | 0o755, USER.uid));
}

#[test]
fn privileged_xattrs_are_escaped_and_the_stores_own_are_hidden() {
    as_any_user(|| {
        let fixture = Fixture::new();
        let store = &fixture.store;
        let file = store.create(ROOT, b"file", 0o4755, USER).unwrap().id;
        let set = |name, value| store.setxattr(file, name, value, XattrFlags::empty());
        set(b"user.big", &[7; 2000]).unwrap();
        assert_eq!(store.getxattr(file, b"user.big").unwrap(), [7; 2000]);
        store.removexattr(file, b"user.big").unwrap();

        set(b"security.capability", b"all").unwrap();
        assert_eq!(store.listxattr(file).unwrap(), b"security.capability\0");
        assert_eq!(
            store.getxattr(file, b"security.capability").unwrap(),
            b"all"
        );
        let real = rustix::fs::getxattr(fixture.host("file"), "security.capability", &mut [0; 64]);
        assert_eq!(real, Err(Errno::NODATA));

        let own = b"user.cxlpod.stat";
        assert_eq!(set(own, b"0:0:100777:0"), Err(Errno::PERM));
        assert_eq!(store.getxattr(file, own), Err(Errno::NODATA));
        assert_eq!(store.removexattr(file, own), Err(Errno::NODATA));
        assert_eq!(set(b"system.nfs4_acl", b""), Err(Errno::OPNOTSUPP));
    });
}

#[test]
fn passthrough_shows_the_host_as_it_is() {
    unprivileged(|| {
        let fixture = Fixture::new();
        fixture.store.create(ROOT, b"file", 0o4755, USER).unwrap();
        let raw = Store::passthrough(fixture.host("")).unwrap();
        let file = raw.lookup(ROOT, b"file").unwrap();
        let host_uid = fs::metadata(fixture.host("file")).unwrap().uid();
        assert_eq!((file.attr.mode, file.attr.uid), (S_IFREG | 0o755, host_uid));
        let record = raw.getxattr(file.id, b"user.cxlpod.stat").unwrap();
        assert_eq!(record, b"70:80:104755:0");
        let chown = SetAttr {
            uid: Some(USER.uid),
            ..Default::default()
        };
        assert_eq!(raw.setattr(file.id, &chown), Err(Errno::PERM));
        let made = raw.create(ROOT, b"made", 0o466, USER).unwrap().attr;
        assert_eq!((made.mode, made.uid), (S_IFREG | 0o466, host_uid));
    });
}
