//! Names, ids and their lifetimes.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};

use cxlpod_store::{Change, Errno, Owner, RenameFlags, Store, XattrFlags};

use crate::common::{Fixture, ROOT, list, read, walk, write};
use crate::unprivileged;

const PLAIN: RenameFlags = RenameFlags::empty();

#[test]
fn an_id_lasts_while_referenced_and_is_never_reused() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "file", "data"));
    let ino = store.stat(file).unwrap().ino;
    let hold = store.hold(file).unwrap();
    store.forget(file, u64::MAX);
    assert_eq!(read(store, file).unwrap(), "data");
    drop(hold);
    assert_eq!(store.stat(file), Err(Errno::STALE));

    let again = store.lookup(ROOT, b"file").unwrap();
    assert_ne!(again.id, file);
    assert_eq!(again.attr.ino, ino);
}

#[test]
fn a_file_keeps_its_forgotten_folder_until_it_goes_too() {
    let fixture = Fixture::new();
    let (store, folder) = (&fixture.store, fixture.folder(ROOT, "folder"));
    let file = fixture.file(folder, "file", "data");
    store.forget(folder, 1);
    store.close(folder);
    store.close(file);
    assert_eq!(read(store, file).unwrap(), "data");
    assert_eq!(store.path(file), fixture.host("folder/file"));
    store.forget(file, 1);
    assert_eq!(store.stat(folder), Err(Errno::STALE));
}

#[test]
fn hard_links_share_an_id_that_outlives_any_of_them() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "first", "data"));
    let second = store.link(file, ROOT, b"second").unwrap();
    assert_eq!((second.id, second.attr.nlink), (file, 2));
    fs::hard_link(fixture.host("first"), fixture.host("unseen")).unwrap();
    for name in ["second", "first"] {
        store.unlink(ROOT, name.as_bytes()).unwrap();
        store.close(file);
        assert_eq!(read(store, file).unwrap(), "data");
    }
    assert_eq!(walk(store, "unseen"), Ok(file));
}

#[test]
fn unlinked_and_replaced_files_stay_usable() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    let [unlinked, replaced, winner] = ["a", "b", "c"].map(|name| fixture.file(ROOT, name, name));
    store.close(unlinked);
    store.close(replaced);
    store.unlink(ROOT, b"a").unwrap();
    store.rename(ROOT, b"c", ROOT, b"b", PLAIN).unwrap();
    for (file, expected) in [(unlinked, "a!"), (replaced, "b!")] {
        store.close(file);
        write(store, file, 1, "!").unwrap();
        assert_eq!(read(store, file).unwrap(), expected);
        assert_eq!(store.stat(file).unwrap().nlink, 0);
    }
    assert_eq!(walk(store, "b"), Ok(winner));
}

#[test]
fn rename_honours_its_flags() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    let (file, folder) = (fixture.file(ROOT, "a", "top"), fixture.folder(ROOT, "b"));
    let inner = fixture.file(folder, "inner", "inner");
    let rename = |flags| store.rename(ROOT, b"a", ROOT, b"b", flags);
    assert_eq!(rename(RenameFlags::NOREPLACE), Err(Errno::EXIST));
    let both = RenameFlags::WHITEOUT | RenameFlags::EXCHANGE;
    assert_eq!(rename(both), Err(Errno::INVAL));
    rename(RenameFlags::EXCHANGE).unwrap();
    [file, folder, inner]
        .into_iter()
        .for_each(|id| store.close(id));
    assert_eq!(read(store, file).unwrap(), "top");
    assert_eq!(read(store, inner).unwrap(), "inner");
    assert_eq!(store.path(inner), fixture.host("a/inner"));
}

#[test]
fn a_whiteout_is_a_guests_device_and_needs_no_privilege() {
    unprivileged(|| {
        let fixture = Fixture::new();
        let (store, file) = (&fixture.store, fixture.file(ROOT, "a", "data"));
        fixture.file(ROOT, "b", "replaced");
        let user = Owner { uid: 70, gid: 80 };
        let rename = |flags| store.rename_as(user, ROOT, b"a", ROOT, b"b", flags);
        let refused = rename(RenameFlags::WHITEOUT | RenameFlags::NOREPLACE);
        assert_eq!((refused, walk(store, "a")), (Err(Errno::EXIST), Ok(file)));
        rename(RenameFlags::WHITEOUT).unwrap();
        assert_eq!(walk(store, "b"), Ok(file));

        let next = Store::open(fixture.host("")).unwrap();
        let attr = next.lookup(ROOT, b"a").unwrap().attr;
        assert_eq!((attr.mode, attr.rdev, attr.uid), (libc::S_IFCHR, 0, 70));
        let on_host = fs::metadata(fixture.host("a")).unwrap();
        assert_eq!(on_host.mode(), libc::S_IFREG | 0o600);
    });
}

#[test]
fn a_file_made_with_no_name_can_be_given_one() {
    unprivileged(|| {
        let fixture = Fixture::new();
        let store = &fixture.store;
        let user = Owner { uid: 70, gid: 80 };
        let folder = store.mkdir(ROOT, b"d", 0o2777, user).unwrap().id;
        let made = store.tmpfile(folder, 0o400, Owner::ROOT).unwrap();
        let (file, attr) = (made.id, made.attr);
        assert_eq!((attr.nlink, attr.mode), (0, libc::S_IFREG | 0o400));
        assert_eq!((attr.uid, attr.gid), (0, 80));
        let tracker = store.track(file).unwrap();
        tracker.stat().unwrap();
        store.close(file);
        write(store, file, 0, "data").unwrap();
        assert!(list(store, folder).is_empty());
        assert_eq!(store.route(file), Err(Errno::NOENT));

        let named = store.link(file, folder, b"f").unwrap();
        assert_eq!((named.id, named.attr.nlink), (file, 1));
        assert_eq!(tracker.host_change(), None);
        store.close(file);
        assert_eq!(read(store, file).unwrap(), "data");
        assert_eq!(store.lookup(folder, b"f"), Ok(named));
        assert_eq!(store.route(file).unwrap().join(&b'/'), b"d/f");

        let dropped = store.tmpfile(folder, 0o600, user).unwrap().id;
        store.forget(dropped, 1);
        assert_eq!(store.stat(dropped), Err(Errno::STALE));
        assert!(store.writers().is_empty());
    });
}

#[test]
fn a_file_that_the_host_replaces_gets_a_new_id() {
    let fixture = Fixture::new();
    let (store, old) = (&fixture.store, fixture.file(ROOT, "file", "old"));
    fs::remove_file(fixture.host("file")).unwrap();
    fs::write(fixture.host("file"), "new").unwrap();
    let new = walk(store, "file").unwrap();
    assert_eq!(read(store, new).unwrap(), "new");
    assert_eq!(read(store, old).unwrap(), "old");
}

#[test]
fn a_tree_deeper_than_a_host_path_works() {
    let fixture = Fixture::new();
    let name = "n".repeat(255);
    let deepest = (0..40).fold(ROOT, |parent, _| fixture.folder(parent, &name));
    let file = fixture.file(deepest, "file", "deep");
    fixture.store.close(deepest);
    fixture.store.close(file);
    assert_eq!(read(&fixture.store, file).unwrap(), "deep");
}

#[test]
fn a_listing_misses_nothing_while_its_names_are_removed() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    let mut expected: BTreeSet<_> = (0..1000u32).map(|n| n.to_string().into_bytes()).collect();
    expected.insert(b"not \xff\xfe UTF-8".to_vec());
    for name in &expected {
        store.create(ROOT, name, 0o644, Owner::ROOT).unwrap();
    }
    let mut offset = 0;
    while let entries @ [.., last] = &store.readdir(ROOT, offset).unwrap()[..] {
        offset = last.next;
        for entry in entries.iter().filter(|entry| entry.name[0] != b'.') {
            assert_eq!(store.lookup(ROOT, &entry.name).unwrap().attr.ino, entry.ino);
            assert!(expected.remove(&entry.name));
            store.unlink(ROOT, &entry.name).unwrap();
        }
    }
    assert!(expected.is_empty());
    assert!(list(store, ROOT).is_empty());
}

#[test]
fn the_observer_hears_of_every_change_and_may_use_the_store() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    let folder = fixture.folder(ROOT, "folder");
    let (file, victim) = (fixture.file(ROOT, "a", ""), fixture.file(folder, "b", ""));
    let heard = Arc::new(Mutex::new(BTreeSet::new()));
    let (log, weak) = (heard.clone(), Arc::downgrade(store));
    store.observe(Box::new(move |change| {
        let missing = weak.upgrade().unwrap().lookup(ROOT, b"missing");
        assert_eq!(missing, Err(Errno::NOENT));
        log.lock().unwrap().insert(match change {
            Change::Name { parent, name } => (parent, name.to_vec()),
            Change::Inode(id) => (id, Vec::new()),
            Change::Permissions(_) | Change::Event(_) => return,
            Change::Deleted(id, _) => (id, b"/deleted".into()),
            Change::Found(id) => (id, b"/found".into()),
        });
    }));
    let expect = |changes: &[(_, &str)]| {
        let changes = changes.iter().map(|&(id, name)| (id, name.into()));
        assert_eq!(
            std::mem::take(&mut *heard.lock().unwrap()),
            changes.collect()
        );
    };

    store.rename(ROOT, b"a", folder, b"b", PLAIN).unwrap();
    let inodes = [ROOT, folder, file, victim].map(|id| (id, ""));
    let names = [(ROOT, "a"), (folder, "b"), (victim, "/deleted")];
    expect(&[&inodes[..], &names].concat());
    store.link(file, ROOT, b"c").unwrap();
    expect(&[(ROOT, "c"), (ROOT, ""), (file, "")]);
    store.unlink(ROOT, b"c").unwrap();
    expect(&[(ROOT, "c"), (ROOT, ""), (file, "")]);
    fixture.folder(folder, "d");
    expect(&[(folder, "d"), (folder, "")]);
    write(store, file, 0, "data").unwrap();
    expect(&[(file, "")]);
    let flags = XattrFlags::empty();
    store.setxattr(file, b"user.k", b"v", flags).unwrap();
    expect(&[(file, "")]);
    read(store, file).unwrap();
    expect(&[]);
}
