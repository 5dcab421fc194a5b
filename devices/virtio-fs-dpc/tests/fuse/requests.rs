//! Well-formed requests, from a client that sends no `INIT` and opens nothing.

use std::collections::BTreeSet;
use std::fs;

use cxlpod_store::{Errno, InodeId};
use cxlpod_virtio_fs_dpc::fuse::{Caching, Session};
use fuse_abi::os::{fuse_opcode::*, *};
use zerocopy::{FromBytes, IntoBytes};

use crate::guest::{Guest, MIB, ROOT, UID, store};

#[test]
fn a_mebibyte_goes_each_way_in_one_request() {
    let (dir, store) = store();
    let mut guest = Guest::new(&store, Caching::PerNode);
    let file = guest.file("file", 0o644);
    let mut data: Vec<u8> = (0..MIB).map(|n| (n % 251) as u8).collect();
    assert_eq!(guest.write(file, Default::default(), &data), Ok(MIB as u32));
    assert!(fs::read(dir.path().join("file")).unwrap() == data);
    assert!(guest.read(FUSE_READ, file, 9, MIB).unwrap() == data[9..]);
    assert_eq!(guest.getattr(file).unwrap().uid, UID);

    data.push(0);
    let oversized = guest.write(file, Default::default(), &data);
    assert_eq!(oversized, Err(Errno::INVAL));
}

#[test]
fn names_are_made_moved_and_removed() {
    let (dir, store) = store();
    let mut guest = Guest::new(&store, Caching::PerNode);
    let file = guest.file("file", 0o644);
    let mut make = |opcode, args: &[&[u8]]| {
        let entry: fuse_entry_out = guest.ask(opcode, ROOT, args).unwrap();
        entry.nodeid
    };
    let folder = make(FUSE_MKDIR, &[[0o755u32, 0].as_bytes(), b"folder\0"]);
    let symlink = make(FUSE_SYMLINK, &[b"symlink\0../target\0"]);
    assert_eq!(make(FUSE_LINK, &[file.as_bytes(), b"twin\0"]), file);
    let target = guest.call(FUSE_READLINK, symlink, &[]).unwrap();
    assert_eq!(target, b"../target");

    let into_folder = [folder.as_bytes(), b"twin\0moved\0"];
    guest.call(FUSE_RENAME, ROOT, &into_folder).unwrap();
    assert!(dir.path().join("folder/moved").is_file());
    let no_replace = fuse_rename2_in {
        newdir: folder,
        flags: libc::RENAME_NOREPLACE,
        padding: 0,
    };
    let refused = guest.call(
        FUSE_RENAME2,
        ROOT,
        &[no_replace.as_bytes(), b"file\0moved\0"],
    );
    assert_eq!(refused, Err(Errno::EXIST));
    guest.call(FUSE_UNLINK, folder, &[b"moved\0"]).unwrap();
    guest.call(FUSE_FSYNCDIR, folder, &[&[0; 16]]).unwrap();
    guest.call(FUSE_RMDIR, ROOT, &[b"folder\0"]).unwrap();
    assert_eq!(guest.read(FUSE_READDIR, folder, 0, 4096), Ok(Vec::new()));
    assert_eq!(guest.lookup("folder"), Err(Errno::NOENT));
}

#[test]
fn the_loser_of_a_race_to_create_is_told_to_look_again() {
    let (_dir, store) = store();
    let mut guest = Guest::new(&store, Caching::PerNode);
    let mut create = |flags: i32| {
        let arg = fuse_create_in {
            flags: flags as u32,
            mode: 0o644,
            ..Default::default()
        };
        let reply = guest.call(FUSE_CREATE, ROOT, &[arg.as_bytes(), b"file\0"]);
        reply.map(|body| body.len())
    };
    let reply_len = size_of::<fuse_entry_out>() + size_of::<fuse_open_out>();
    assert_eq!(create(libc::O_CREAT), Ok(reply_len));
    assert_eq!(create(libc::O_CREAT), Err(Errno::STALE));
    assert_eq!(create(libc::O_CREAT | libc::O_EXCL), Err(Errno::EXIST));
}

#[test]
fn a_listing_has_each_name_once_and_references_only_what_it_returns() {
    let (dir, store) = store();
    let mut expected: BTreeSet<_> = (0..500).map(|n| n.to_string()).collect();
    for name in &expected {
        fs::write(dir.path().join(name), "").unwrap();
    }
    expected.extend([".".into(), "..".into()]);

    for (opcode, room) in [(FUSE_READDIR, 65536), (FUSE_READDIRPLUS, 4096)] {
        let mut guest = Guest::new(&store, Caching::PerNode);
        let (mut missing, mut offset) = (expected.clone(), 0);
        loop {
            let body = guest.read(opcode, ROOT, offset, room).unwrap();
            let mut rest = &body[..];
            while !rest.is_empty() {
                if opcode == FUSE_READDIRPLUS {
                    let entry;
                    (entry, rest) = fuse_entry_out::read_from_prefix(rest).unwrap();
                    guest.tell(FUSE_FORGET, entry.nodeid, &[1u64.as_bytes()]);
                    assert_eq!(store.stat(InodeId(entry.nodeid)), Err(Errno::STALE));
                }
                let (dirent, after) = fuse_dirent::read_from_prefix(rest).unwrap();
                let len = dirent.namelen as usize;
                let name = str::from_utf8(&after[..len]).unwrap();
                assert!(missing.remove(name));
                let is_folder = dirent.type_ == u32::from(libc::DT_DIR);
                assert_eq!(is_folder, name.starts_with('.'));
                (offset, rest) = (dirent.off, &after[len.next_multiple_of(8)..]);
            }
            if body.is_empty() {
                break;
            }
        }
        assert!(missing.is_empty());
        assert_eq!(guest.read(opcode, ROOT, 0, 8), Err(Errno::INVAL));
    }
}

#[test]
fn an_xattr_is_measured_then_read() {
    let (_dir, store) = store();
    let mut guest = Guest::new(&store, Caching::PerNode);
    let file = guest.file("file", 0o644);
    let set = [[5u32, 0].as_bytes(), b"user.key\0value"];
    guest.call(FUSE_SETXATTR, file, &set).unwrap();
    let mut get =
        |room: u32| guest.call(FUSE_GETXATTR, file, &[[room, 0].as_bytes(), b"user.key\0"]);
    assert_eq!(get(0).unwrap(), [5u32, 0].as_bytes());
    assert_eq!(get(4), Err(Errno::RANGE));
    assert_eq!(get(5).unwrap(), b"value");
    let room = [[100u32, 0].as_bytes()];
    assert_eq!(
        guest.call(FUSE_LISTXATTR, file, &room).unwrap(),
        b"user.key\0"
    );
    guest
        .call(FUSE_REMOVEXATTR, file, &[b"user.key\0"])
        .unwrap();
    assert_eq!(guest.call(FUSE_LISTXATTR, file, &room).unwrap(), b"");
}

#[test]
fn setattr_changes_only_what_is_marked_valid() {
    let (_dir, store) = store();
    let mut guest = Guest::new(&store, Caching::PerNode);
    let file = guest.file("file", 0o4755);
    let arg = fuse_setattr_in {
        valid: FATTR_SIZE | FATTR_GID | FATTR_MTIME,
        size: 10,
        uid: 1,
        gid: 2,
        mtime: 1000,
        ..Default::default()
    };
    let fuse_attr_out { attr, .. } = guest.ask(FUSE_SETATTR, file, &[arg.as_bytes()]).unwrap();
    assert_eq!((attr.size, attr.mtime), (10, 1000));
    assert_eq!((attr.uid, attr.gid, attr.mode & 0o7777), (UID, 2, 0o4755));

    let unprivileged = fuse_write_in {
        write_flags: FUSE_WRITE_KILL_SUIDGID,
        ..Default::default()
    };
    guest.write(file, unprivileged, b"x").unwrap();
    assert_eq!(guest.getattr(file).unwrap().mode & 0o7777, 0o755);
}

#[test]
fn attributes_can_be_amended() {
    let (_dir, store) = store();
    let session = Session::new(store, Caching::PerNode).amending(|_, attr| {
        attr.size = 42;
        Default::default()
    });
    let mut guest = Guest::of(session);
    let file = guest.file("file", 0o644);
    assert_eq!(guest.getattr(file).unwrap().size, 42);
    assert_eq!(guest.lookup("file").unwrap().attr.size, 42);
}

#[test]
fn a_guest_can_use_and_forget_only_its_own_references() {
    let (_dir, store) = store();
    let [mut honest, mut other] = [(); 2].map(|()| Guest::new(&store, Caching::PerNode));
    let file = honest.file("file", 0o644);
    assert_eq!(other.getattr(file), Err(Errno::STALE));
    let link = other.call(FUSE_LINK, ROOT, &[file.as_bytes(), b"twin\0"]);
    assert_eq!(link, Err(Errno::STALE));

    other.tell(FUSE_FORGET, file, &[1u64.as_bytes()]);
    other.lookup("file").unwrap();
    let batch = [[2u32, 0].as_bytes(), [file, u64::MAX, ROOT, 1].as_bytes()].concat();
    other.tell(FUSE_BATCH_FORGET, 0, &[&batch]);
    assert!(!other.session.knows(InodeId(file)));
    assert!(other.getattr(ROOT).is_ok());
    assert!(honest.getattr(file).is_ok());
}

#[test]
fn references_end_with_the_connection() {
    let (_dir, store) = store();
    let endings: [fn(&mut Option<Guest>); 3] = [
        |guest| _ = guest.as_mut().unwrap().call(FUSE_DESTROY, 0, &[]),
        |guest| _ = guest.as_mut().unwrap().init(),
        |guest| *guest = None,
    ];
    for (name, end) in ["destroy", "init", "drop"].into_iter().zip(endings) {
        let mut guest = Guest::new(&store, Caching::PerNode);
        let file = guest.file(name, 0o644);
        guest.lookup(name).unwrap();
        let mut guest = Some(guest);
        end(&mut guest);
        assert_eq!(store.stat(InodeId(file)), Err(Errno::STALE), "{name}");
    }
}
