//! What the host does to files that nodes have cached.

use std::fs;
use std::time::Duration;

use cxlpod_store::Errno;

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
        [Deleted(file)]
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
}
