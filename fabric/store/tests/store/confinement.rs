//! Nothing that a guest asks for reaches outside the store.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cxlpod_store::{Errno, Owner, RenameFlags, SetAttr, SetTime, XattrFlags};
use rustix::fs::{CWD, renameat_with};

use crate::common::{Fixture, ROOT, read, walk, write};

/// A store beside `outside/file`.
fn with_secret() -> Fixture {
    let fixture = Fixture::new();
    fs::create_dir(fixture.host("../outside")).unwrap();
    fs::write(fixture.host("../outside/file"), "secret").unwrap();
    fixture
}

fn assert_untouched(fixture: &Fixture) {
    let outside = fixture.host("../outside");
    assert_eq!(fs::read(outside.join("file")).unwrap(), b"secret");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 1);
}

#[test]
fn a_name_is_one_component() {
    let fixture = with_secret();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "file", ""));
    let absolute = fixture.host("../outside/file").display().to_string();
    for name in ["", ".", "..", "../outside/file", "a\0b", &absolute] {
        let (name, flags) = (name.as_bytes(), RenameFlags::empty());
        for outcome in [
            store.lookup(ROOT, name).map(drop),
            store.create(ROOT, name, 0o644, Owner::ROOT).map(drop),
            store.mkdir(ROOT, name, 0o755, Owner::ROOT).map(drop),
            store.symlink(ROOT, name, b"target", Owner::ROOT).map(drop),
            store.link(file, ROOT, name).map(drop),
            store.unlink(ROOT, name),
            store.rmdir(ROOT, name),
            store.rename(ROOT, name, ROOT, b"new", flags),
            store.rename(ROOT, b"file", ROOT, name, flags),
        ] {
            assert_eq!(outcome, Err(Errno::INVAL));
        }
    }
    assert_eq!(store.lookup(ROOT, &[b'x'; 256]), Err(Errno::NAMETOOLONG));
    assert_untouched(&fixture);
}

#[test]
fn no_operation_follows_a_symlink() {
    let fixture = with_secret();
    let store = &fixture.store;
    let before = fs::metadata(fixture.host("../outside/file")).unwrap();
    let link = |name: &[u8], target: &[u8]| store.symlink(ROOT, name, target, Owner::ROOT);
    let to_folder = link(b"folder", b"../outside").unwrap().id;
    let to_file = link(b"file", b"../outside/file").unwrap().id;
    link(b"dangling", b"../outside/new").unwrap();

    assert_eq!(store.lookup(to_folder, b"file"), Err(Errno::NOTDIR));
    assert_eq!(store.readdir(to_folder, 0), Err(Errno::NOTDIR));
    assert_eq!(store.unlink(to_folder, b"file"), Err(Errno::NOTDIR));
    let create = |parent, name| store.create(parent, name, 0o644, Owner::ROOT);
    assert_eq!(create(to_folder, b"new"), Err(Errno::NOTDIR));
    assert_eq!(create(ROOT, b"dangling"), Err(Errno::EXIST));
    assert_eq!(read(store, to_file), Err(Errno::INVAL));
    assert_eq!(write(store, to_file, 0, "x"), Err(Errno::INVAL));
    assert_eq!(store.set_len(to_file, 0), Err(Errno::INVAL));
    let tagged = store.setxattr(to_file, b"user.k", b"v", XattrFlags::empty());
    assert_eq!(tagged, Err(Errno::PERM));
    let chmod = SetAttr {
        mode: Some(0o666),
        ..Default::default()
    };
    assert_eq!(store.setattr(to_file, &chmod), Err(Errno::OPNOTSUPP));
    let chown = SetAttr {
        uid: Some(77),
        mtime: Some(SetTime::At(Default::default())),
        ..Default::default()
    };
    let attr = store.setattr(to_file, &chown).unwrap();
    assert_eq!((attr.uid, attr.mtime.tv_sec), (77, 0));
    assert_eq!(store.link(to_file, ROOT, b"twin").unwrap().id, to_file);
    assert_eq!(store.readlink(to_file).unwrap(), b"../outside/file");

    let after = fs::metadata(fixture.host("../outside/file")).unwrap();
    let summary = |it: fs::Metadata| (it.mode(), it.uid(), it.nlink(), it.mtime(), it.ctime_nsec());
    assert_eq!(summary(after), summary(before));
    assert_untouched(&fixture);
}

#[test]
fn a_folder_that_races_with_a_symlink_leads_nowhere_else() {
    let fixture = with_secret();
    let (store, folder) = (&fixture.store, fixture.folder(ROOT, "folder"));
    let file = fixture.file(folder, "file", "inside");
    symlink("../outside", fixture.host("decoy")).unwrap();
    let done = AtomicBool::new(false);
    let mut seen = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (folder, decoy) = (fixture.host("folder"), fixture.host("decoy"));
            while !done.load(Relaxed) {
                renameat_with(CWD, &folder, CWD, &decoy, RenameFlags::EXCHANGE).unwrap();
            }
        });
        // Any of these may fail, depending on which way round the names are.
        for round in 0..2000 {
            store.close(folder);
            store.close(file);
            seen.extend(read(store, file));
            seen.extend(walk(store, "folder/file").and_then(|id| read(store, id)));
            _ = write(store, file, 0, "inside");
            _ = store.create(folder, round.to_string().as_bytes(), 0o644, Owner::ROOT);
        }
        done.store(true, Relaxed);
    });
    assert!(seen.iter().all(|contents| contents == "inside"));
    assert_untouched(&fixture);
}

#[test]
fn a_folder_that_the_host_moves_out_takes_no_more_names() {
    let fixture = Fixture::new();
    let (store, folder) = (&fixture.store, fixture.folder(ROOT, "folder"));
    fixture.file(folder, "file", "");
    fs::rename(fixture.host("folder"), fixture.host("../moved")).unwrap();
    symlink("../moved", fixture.host("folder")).unwrap();
    let created = store.create(folder, b"new", 0o644, Owner::ROOT);
    assert_eq!(created, Err(Errno::STALE));
    assert_eq!(store.unlink(folder, b"file"), Err(Errno::STALE));
    assert_eq!(fs::read_dir(fixture.host("../moved")).unwrap().count(), 1);
}

#[test]
fn a_fifo_is_never_opened() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    let fifo = store.mknod(ROOT, b"fifo", libc::S_IFIFO | 0o666, 0, Owner::ROOT);
    let fifo = fifo.unwrap().id;
    assert_eq!(read(store, fifo), Err(Errno::INVAL));
    assert_eq!(write(store, fifo, 0, "x"), Err(Errno::INVAL));
    assert_eq!(store.sync(fifo, false), Err(Errno::INVAL));
}
