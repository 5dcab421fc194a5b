//! The times of files whose writes are cached.

use std::fs::{self, File, FileTimes, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::sync::Arc;
use std::time::SystemTime;

use cxlpod_store::{
    Attr, FallocateFlags, HostChange, InodeId, RenameFlags, SetAttr, SetTime, Store, Timespec,
    Tracker, XattrFlags,
};

use crate::common::{Fixture, ROOT, read, walk, write};
use crate::unprivileged;

const READ: Timespec = at(1000);
const WRITTEN: Timespec = at(2000);
/// Later than any time of the host's.
const AHEAD: Timespec = at(1 << 32);

const fn at(tv_sec: i64) -> Timespec {
    Timespec { tv_sec, tv_nsec: 0 }
}

fn times(attr: Attr) -> [Timespec; 3] {
    [attr.atime, attr.mtime, attr.ctime]
}

fn shown(store: &Store, file: InodeId) -> [Timespec; 3] {
    times(store.stat(file).unwrap())
}

fn on_host(fixture: &Fixture, name: &str) -> [Timespec; 3] {
    let it = fs::metadata(fixture.host(name)).unwrap();
    let times = [
        (it.atime(), it.atime_nsec()),
        (it.mtime(), it.mtime_nsec()),
        (it.ctime(), it.ctime_nsec()),
    ];
    times.map(|(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec })
}

fn track(store: &Arc<Store>, file: InodeId) -> Tracker {
    let tracker = store.track(file).unwrap();
    tracker.stat().unwrap();
    tracker
}

/// A tracked file `f` that shows `READ`, `WRITTEN` and `AHEAD`.
fn dirty() -> (Fixture, InodeId, Tracker) {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "f", "data"));
    let tracker = track(store, file);
    store.note_write(file, AHEAD);
    store.note_write(file, WRITTEN);
    store.note_read(file, READ);
    (fixture, file, tracker)
}

fn chmod(store: &Store, file: InodeId) -> Attr {
    let changes = SetAttr {
        mode: Some(0o600),
        ..Default::default()
    };
    store.setattr(file, &changes).unwrap()
}

#[test]
fn notes_count_only_from_the_first_stat() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "f", "data"));
    store.note_write(file, AHEAD);
    let tracker = store.track(file).unwrap();
    store.note_read(file, AHEAD);
    assert_eq!(times(tracker.stat().unwrap()), on_host(&fixture, "f"));
}

#[test]
fn a_write_back_moves_no_time_and_gives_the_host_the_right_ones() {
    let (fixture, file, tracker) = dirty();
    let (store, expected) = (&fixture.store, [READ, WRITTEN, AHEAD]);
    for _ in 0..2 {
        tracker.batch(|| {
            write(store, file, 0, "other data").unwrap();
            store.set_len(file, 20).unwrap();
            assert_eq!(shown(store, file), expected);
        });
        assert_eq!(on_host(&fixture, "f")[..2], [READ, WRITTEN]);
        read(store, file).unwrap();
        assert_eq!(times(store.lookup(ROOT, b"f").unwrap().attr), expected);
        assert_eq!(tracker.host_change(), None);
    }
}

#[test]
fn a_change_from_another_thread_counts_during_a_write_back() {
    let (fixture, file, tracker) = dirty();
    let store = &fixture.store;
    let changes = SetAttr {
        mtime: Some(SetTime::At(at(7))),
        ..Default::default()
    };
    tracker.batch(|| {
        std::thread::scope(|scope| _ = scope.spawn(|| store.setattr(file, &changes).unwrap()));
        write(store, file, 0, "late").unwrap();
    });
    assert_eq!(shown(store, file), [READ, at(7), AHEAD]);
    assert_eq!(on_host(&fixture, "f")[1], at(7));
}

#[test]
fn an_access_time_is_saved_only_with_a_modification_time() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "f", "data"));
    let (tracker, before) = (track(store, file), on_host(&fixture, "f"));
    store.note_read(file, READ);
    tracker.save_times();
    tracker.batch(|| ());
    assert_eq!(on_host(&fixture, "f"), before);
    store.note_write(file, WRITTEN);
    tracker.save_times();
    assert_eq!(on_host(&fixture, "f")[..2], [READ, WRITTEN]);
    assert_eq!(shown(store, file), [READ, WRITTEN, before[2]]);
    assert_eq!(tracker.host_change(), None);
}

#[test]
fn other_changes_move_the_change_time_to_the_hosts() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "f", "data"));
    store.link(file, ROOT, b"kept").unwrap();
    let tracker = track(store, file);
    store.note_read(file, READ);
    let changes: [&dyn Fn(); 5] = [
        &|| assert_eq!(chmod(store, file), store.stat(file).unwrap()),
        &|| {
            store
                .setxattr(file, b"user.k", b"", XattrFlags::empty())
                .unwrap()
        },
        &|| {
            assert_eq!(
                store.link(file, ROOT, b"g").map(|it| it.attr),
                store.stat(file)
            )
        },
        &|| {
            store
                .rename(ROOT, b"g", ROOT, b"h", RenameFlags::empty())
                .unwrap()
        },
        &|| store.unlink(ROOT, b"h").unwrap(),
    ];
    for change in changes {
        store.note_write(file, WRITTEN);
        tracker.batch(|| write(store, file, 0, "data").unwrap());
        let before = shown(store, file);
        assert!(store.removexattr(file, b"user.missing").is_err());
        assert_eq!(shown(store, file), before);
        change();
        let ctime = on_host(&fixture, "kept")[2];
        assert_eq!(shown(store, file), [READ, WRITTEN, ctime]);
    }
    assert_eq!(tracker.host_change(), None);
}

#[test]
fn no_change_takes_the_times_back() {
    let (fixture, file, _tracker) = dirty();
    let store = &fixture.store;
    assert_eq!(times(chmod(store, file)), [READ, WRITTEN, AHEAD]);
    store.set_len(file, 1).unwrap();
    assert_eq!(shown(store, file), [READ, AHEAD, AHEAD]);
    store.note_write(file, WRITTEN);
    store.allocate(file, FallocateFlags::empty(), 0, 9).unwrap();
    assert_eq!(shown(store, file), [READ, AHEAD, AHEAD]);
    let changes = SetAttr {
        atime: Some(SetTime::Now),
        mtime: Some(SetTime::At(at(7))),
        ..Default::default()
    };
    let attr = store.setattr(file, &changes).unwrap();
    assert_eq!(times(attr), [AHEAD, at(7), AHEAD]);
}

#[test]
fn an_edit_by_the_host_brings_its_times_once() {
    let (fixture, file, tracker) = dirty();
    let store = &fixture.store;
    fs::write(fixture.host("f"), "the host's").unwrap();
    assert_eq!(tracker.host_change(), Some(HostChange::Edited));
    assert_eq!(shown(store, file), on_host(&fixture, "f"));
    store.note_write(file, AHEAD);
    assert_eq!(tracker.host_change(), Some(HostChange::Edited));
    assert_eq!(shown(store, file)[1], AHEAD);
    assert_eq!(times(tracker.accept().unwrap()), on_host(&fixture, "f"));
    assert_eq!(tracker.host_change(), None);
}

#[test]
fn times_outlast_the_tracker_and_the_inode_until_the_host_edits() {
    let (fixture, file, tracker) = dirty();
    let (store, expected) = (&fixture.store, [READ, WRITTEN, AHEAD]);
    tracker.save_times();
    drop(tracker);
    store.note_write(file, at(7));
    assert_eq!(times(chmod(store, file)), expected);
    store.forget(file, 1);
    store
        .rename(ROOT, b"f", ROOT, b"g", RenameFlags::empty())
        .unwrap();
    let again = store.lookup(ROOT, b"g").unwrap();
    assert_ne!(again.id, file);
    assert_eq!(times(again.attr), expected);
    assert_eq!(times(track(store, again.id).stat().unwrap()), expected);

    store.set_len(again.id, 0).unwrap();
    assert_eq!(shown(store, again.id), [READ, AHEAD, AHEAD]);
    let edit = FileTimes::new().set_modified(SystemTime::UNIX_EPOCH);
    File::open(fixture.host("g"))
        .unwrap()
        .set_times(edit)
        .unwrap();
    assert_eq!(shown(store, again.id), on_host(&fixture, "g"));
    let tracked = track(store, again.id).stat().unwrap();
    assert_eq!(times(tracked), on_host(&fixture, "g"));
}

#[test]
fn the_stores_own_read_never_shows() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    fs::write(fixture.host("f"), "data").unwrap();
    let long_ago = FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH);
    File::open(fixture.host("f"))
        .unwrap()
        .set_times(long_ago)
        .unwrap();
    let file = walk(store, "f").unwrap();
    let tracker = track(store, file);
    read(store, file).unwrap();
    drop(tracker);
    store.forget(file, 1);
    assert_eq!(store.lookup(ROOT, b"f").unwrap().attr.atime, at(0));
}

#[test]
fn a_host_that_refuses_the_times_changes_nothing_for_guests() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "f", "data"));
    fs::set_permissions(fixture.host("f"), Permissions::from_mode(0o666)).unwrap();
    let tracker = track(store, file);
    store.note_write(file, AHEAD);
    // If the tests run as root, this is another user than the file's owner.
    unprivileged(|| tracker.batch(|| write(store, file, 0, "late").unwrap()));
    assert_eq!(tracker.host_change(), None);
    drop(tracker);
    assert_eq!(shown(store, file)[1..], [AHEAD; 2]);
}

#[test]
fn the_hosts_chmod_leaves_the_time_of_a_cached_write() {
    let (fixture, file, tracker) = dirty();
    let before = on_host(&fixture, "f");
    while on_host(&fixture, "f") == before {
        fs::set_permissions(fixture.host("f"), Permissions::from_mode(0o700)).unwrap();
    }
    assert_eq!(tracker.host_change(), Some(HostChange::Edited));
    tracker.batch(|| write(&fixture.store, file, 0, "new").unwrap());
    assert_eq!(tracker.accept().unwrap().mtime, WRITTEN);
}

#[test]
fn a_listing_can_leave_the_folders_access_time() {
    let fixture = Fixture::new();
    let names = ["plain", "noatime"];
    for name in names {
        fs::create_dir(fixture.host(name)).unwrap();
    }
    // The host's own listing shows whether its file system keeps access times at all.
    let moves = |name, list: &dyn Fn()| {
        let past = FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH);
        let folder = File::open(fixture.host(name)).unwrap();
        folder.set_times(past).unwrap();
        list();
        on_host(&fixture, name)[0] != at(0)
    };
    let on_the_host = moves("plain", &|| {
        fs::read_dir(fixture.host("plain")).unwrap().for_each(drop);
    });
    let (store, name) = (&fixture.store, "noatime");
    let folder = walk(store, name).unwrap();
    for _ in 0..2 {
        assert!(!moves(name, &|| _ = store.readdir_noatime(folder, 0).unwrap()));
        assert_eq!(
            moves(name, &|| _ = store.readdir(folder, 0).unwrap()),
            on_the_host
        );
    }
}
