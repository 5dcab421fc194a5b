//! What the host does to files that nodes have cached.

use std::fs;
use std::time::Duration;

use cxlpod_store::{Errno, InodeId, Owner};
use fuse_abi::os::fuse_opcode::{FUSE_LOOKUP, FUSE_UNLINK};

use crate::pod::*;
use crate::proto::{Notice::*, *};

#[test]
fn an_edited_file_cannot_be_read_until_all_have_dropped_it() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[]);
    fs::write(pod.path("file"), "longer").unwrap();
    let mut reloads = pod.dpc.refresh();
    pod.settle();
    assert_eq!(pod.call(B, READ, file, &[0, 1]), Err(Errno::AGAIN));
    pod.tell(A, EVICT, 0, &[page]);
    for node in [A, B, C] {
        assert!(!pod.dpc.await_reloads(&mut reloads, Duration::ZERO));
        assert!(pod.debtors()[node]);
        pod.obey(node);
    }
    assert!(pod.dpc.await_reloads(&mut reloads, Duration::ZERO));
    let page = pod.cache(file, 0, B, &[]);
    assert_eq!(
        (pod.sizes(file), pod.load(page)),
        ([6; 3], padded(b"longer"))
    );
    assert!(pod.dpc.take_clashes().is_empty());
}

#[test]
fn the_watcher_tells_the_hosts_changes_from_the_pods_own() {
    let (mut pod, file) = Pod::sharing(b"old");
    let watcher = pod.dpc.watcher().unwrap();
    let mut news = |change: &dyn Fn(&mut Pod)| {
        change(&mut pod);
        watcher.catch_up();
        pod.settle();
        [A, B, C]
            .map(|node| pod.obey(node))
            .into_iter()
            .next_back()
            .unwrap()
    };
    let write_back = |pod: &mut Pod| {
        let page = pod.cache(file, 0, A, &[]);
        pod.tell(A, WRITE_BACK, file, &[page]);
    };
    assert_eq!(news(&write_back), []);
    let edited = news(&|pod| fs::write(pod.path("file"), "longer").unwrap());
    assert!(matches!(edited[..], [Reload { .. }]), "{edited:?}");
    assert_eq!(
        news(&|pod| fs::remove_file(pod.path("file")).unwrap()),
        [Deleted(vec![file])]
    );
}

#[test]
fn a_write_back_over_the_hosts_edit_is_reported_once() {
    let (mut pod, file) = Pod::sharing(b"old");
    let page = pod.cache(file, 0, A, &[]);
    pod.store(page, 0, b"new");
    fs::write(pod.path("file"), "the host's").unwrap();
    for expected in [vec![pod.path("file")], vec![]] {
        pod.tell(A, WRITE_BACK, file, &[page]);
        assert_eq!(pod.dpc.take_clashes(), expected);
    }
    assert_eq!(pod.stored("file"), b"new host's");
    assert!(pod.dpc.losses().is_empty());
}

/// What a node does to write "new" into a file that it has attached, and to close that.
fn write_new(pod: &mut Pod, file: u64) {
    let page = frame(A, 9);
    pod.store(page, 0, b"new");
    pod.call(A, WRITE, file, &[0, 3, 0, page]).unwrap();
    pod.tell(A, WRITE_BACK, file, &[page]);
}

#[test]
fn once_the_hosts_deletion_is_heard_a_node_writes_a_new_file() {
    let mut pod = Pod::new();
    fs::write(pod.path("f"), "old").unwrap();
    let watcher = pod.dpc.watcher().unwrap();
    let old = pod.lookup(A, "f");
    pod.attach(A, old, false);
    pod.cache(old, 0, A, &[]);
    fs::remove_file(pod.path("f")).unwrap();
    watcher.catch_up();
    assert_eq!(pod.notices(A), [Deleted(vec![old])]);

    let found = pod.call_on_name(A, FUSE_LOOKUP as u32, "f");
    assert_eq!(found, Err(Errno::NOENT));
    (pod.store.create(InodeId::ROOT, b"f", 0o644, Owner::ROOT)).unwrap();
    let new = pod.open(A, "f");
    write_new(&mut pod, new);
    assert_eq!(pod.stored("f"), b"new");
    assert!(pod.dpc.losses().is_empty() && pod.dpc.take_clashes().is_empty());
}

#[test]
fn a_write_to_a_file_that_the_host_has_deleted_or_replaced_is_a_loss() {
    for case in 0..8 {
        let [was_read, is_replaced, is_heard] = [1, 2, 4].map(|bit| case & bit != 0);
        let mut pod = Pod::new();
        fs::write(pod.path("f"), "old").unwrap();
        let watcher = pod.dpc.watcher().unwrap();
        let file = pod.lookup(A, "f");
        if was_read {
            pod.attach(A, file, false);
        }
        if is_replaced {
            fs::write(pod.path("other"), "other").unwrap();
            fs::rename(pod.path("other"), pod.path("f")).unwrap();
        } else {
            fs::remove_file(pod.path("f")).unwrap();
        }
        if is_heard {
            watcher.catch_up();
        }
        assert!(pod.dpc.losses().is_empty());

        pod.attach(A, file, true);
        write_new(&mut pod, file);
        assert_eq!(pod.dpc.take_new_losses(), [pod.path("f")], "case {case}");
        pod.tell(A, WRITE_BACK, file, &[frame(A, 9)]);
        assert!(pod.dpc.take_new_losses().is_empty() && pod.dpc.take_clashes().is_empty());
        assert_eq!(pod.dpc.losses(), [pod.path("f")]);
    }
}

#[test]
fn so_is_a_truncation() {
    let (mut pod, file) = Pod::sharing(b"old");
    fs::remove_file(pod.path("file")).unwrap();
    pod.send(A, TRUNCATE, file, &wide(0));
    assert_eq!(pod.dpc.losses(), [pod.path("file")]);
}

#[test]
fn a_write_to_a_file_that_a_node_has_deleted_is_no_loss() {
    let (mut pod, file) = Pod::sharing(b"");
    pod.call_on_name(B, FUSE_UNLINK as u32, "file").unwrap();
    write_new(&mut pod, file);
    assert!(pod.dpc.losses().is_empty() && pod.dpc.take_clashes().is_empty());
}

#[test]
fn a_file_that_the_host_has_moved_takes_writes_under_its_new_name() {
    let (mut pod, file) = Pod::sharing(b"");
    let watcher = pod.dpc.watcher().unwrap();
    fs::rename(pod.path("file"), pod.path("moved")).unwrap();
    pod.store.close(InodeId(file));
    watcher.catch_up();
    pod.settle();
    [A, B, C].into_iter().for_each(|node| _ = pod.obey(node));
    write_new(&mut pod, file);
    assert_eq!(pod.stored("moved"), b"new");
    assert!(pod.dpc.losses().is_empty());
}

#[test]
fn the_watchers_refresh_awaits_an_earlier_reload_and_outdates_nothing_else() {
    const CLOCK: u64 = 0x10000;
    let (mut pod, file) = Pod::sharing(b"old");
    pod.tell(A, MOUNT, 0, [wide(CLOCK), wide(0)].as_flattened());
    let watcher = pod.dpc.watcher().unwrap();
    let floor = pod.word(A, CLOCK + 8);
    fs::write(pod.path("file"), "longer").unwrap();
    watcher.catch_up();
    let mut reloads = watcher.refresh();
    for node in [A, B, C] {
        assert!(!pod.dpc.await_reloads(&mut reloads, Duration::ZERO));
        pod.obey(node);
    }
    assert!(pod.dpc.await_reloads(&mut reloads, Duration::ZERO));
    assert_eq!((pod.sizes(file), pod.word(A, CLOCK + 8)), ([6; 3], floor));
}

#[test]
fn an_edit_in_a_folder_that_no_node_knows_is_found_by_a_refresh_or_a_lookup() {
    for is_refreshed in [true, false] {
        let (mut pod, file) = Pod::sharing(b"old");
        let watcher = pod.dpc.watcher().unwrap();
        let obey = |pod: &mut Pod| [A, B, C].map(|node| pod.obey(node));
        fs::create_dir(pod.path("new")).unwrap();
        fs::rename(pod.path("file"), pod.path("new/file")).unwrap();
        watcher.catch_up();
        obey(&mut pod);
        fs::write(pod.path("new/file"), "longer").unwrap();
        if is_refreshed {
            watcher.refresh();
        } else {
            let folder = InodeId(pod.lookup(A, "new"));
            pod.store.lookup(folder, b"file").unwrap();
        }
        obey(&mut pod);
        assert_eq!(pod.sizes(file), [6; 3]);
    }
}
