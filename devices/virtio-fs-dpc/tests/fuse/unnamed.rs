//! Files with no name, whiteouts, and when the carrier's files stop being written.

use std::fs;
use std::sync::Arc;

use cxlpod_store::Store;
use cxlpod_virtio_fs_dpc::fuse::Caching;
use fuse_abi::os::{fuse_opcode::*, *};
use zerocopy::{FromBytes, IntoBytes};

use crate::guest::{Guest, ROOT, UID, store};

fn open_new(guest: &mut Guest, opcode: fuse_opcode, name: &str, flags: i32) -> fuse_entry_out {
    let arg = fuse_create_in {
        flags: flags as u32,
        mode: libc::S_IFREG | 0o750,
        ..Default::default()
    };
    let reply = guest
        .call(opcode, ROOT, &[arg.as_bytes(), name.as_bytes(), b"\0"])
        .unwrap();
    let (entry, opened) = fuse_entry_out::read_from_prefix(&reply).unwrap();
    assert_eq!(opened.len(), size_of::<fuse_open_out>());
    entry
}

fn link(guest: &mut Guest, file: u64, name: &str) -> fuse_entry_out {
    let args = [file.as_bytes(), name.as_bytes(), b"\0"];
    guest.ask(FUSE_LINK, ROOT, &args).unwrap()
}

#[test]
fn a_tmpfile_is_written_and_then_named() {
    let (dir, guarded) = store();
    let passthrough = Arc::new(Store::passthrough(dir.path()).unwrap());
    for (name, store, caching) in [
        ("a", guarded, Caching::Off),
        ("b", passthrough, Caching::Passthrough),
    ] {
        let mut guest = Guest::new(&store, caching);
        let made = open_new(&mut guest, FUSE_TMPFILE, "/", libc::O_RDWR);
        assert_eq!(
            (made.attr.nlink, made.attr.mode),
            (0, libc::S_IFREG | 0o750)
        );
        guest
            .write(made.nodeid, Default::default(), b"data")
            .unwrap();
        let named = link(&mut guest, made.nodeid, name);
        assert_eq!((named.nodeid, named.attr.nlink), (made.nodeid, 1));
        assert_eq!(guest.lookup(name).unwrap().nodeid, made.nodeid);
        assert_eq!(fs::read(dir.path().join(name)).unwrap(), b"data");
    }
}

#[test]
fn the_carriers_last_close_leaves_no_writer() {
    let (dir, _) = store();
    let store = Arc::new(Store::passthrough(dir.path()).unwrap());
    let mut guest = Guest::new(&store, Caching::Passthrough);
    for (opcode, name, flags) in [
        (FUSE_CREATE, "written", libc::O_RDWR),
        (FUSE_CREATE, "read", libc::O_RDONLY),
        (FUSE_TMPFILE, "/", libc::O_RDWR),
    ] {
        let file = open_new(&mut guest, opcode, name, flags).nodeid;
        let release = fuse_release_in {
            flags: flags as u32,
            ..Default::default()
        };
        guest
            .call(FUSE_RELEASE, file, &[release.as_bytes()])
            .unwrap();
        link(&mut guest, file, &file.to_string());
        assert_eq!(store.writers(), [], "{name}");
    }
    guest.file("never opened", 0o755);
    assert_eq!(store.writers(), []);
}

#[test]
fn a_whiteout_belongs_to_the_caller() {
    let (_dir, store) = store();
    let mut guest = Guest::new(&store, Caching::Off);
    let file = guest.file("old", 0o644);
    let arg = fuse_rename2_in {
        newdir: ROOT,
        flags: libc::RENAME_WHITEOUT,
        padding: 0,
    };
    guest
        .call(FUSE_RENAME2, ROOT, &[arg.as_bytes(), b"old\0new\0"])
        .unwrap();
    assert_eq!(guest.lookup("new").unwrap().nodeid, file);
    let attr = guest.lookup("old").unwrap().attr;
    assert_eq!((attr.mode, attr.rdev, attr.uid), (libc::S_IFCHR, 0, UID));
}
