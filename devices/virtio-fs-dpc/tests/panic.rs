//! A fault in the server itself may cost no write that can still be saved.
//!
//! This test has a process of its own. The first thread to reach a line that logs decides for all
//! whether it is heard, so another test could silence the line at which the panic is planted.

// The other tests use all of these, and this only part.
#[allow(dead_code)]
#[path = "dpc/pod.rs"]
mod pod;
#[allow(dead_code, unused_imports)]
#[path = "dpc/proto.rs"]
mod proto;

use std::panic::{AssertUnwindSafe, catch_unwind};

use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use pod::*;
use proto::{Notice::*, *};

/// Makes the server panic as it logs a notice, which it does with its lock held.
struct Panics;

impl Subscriber for Panics {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.fields().field("notice").is_some()
    }
    fn event(&self, _: &Event<'_>) {
        panic!("planted");
    }
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn after_a_panic_in_the_server_every_nodes_writes_reach_the_store() {
    let (mut pod, file) = Pod::sharing(&[0; 3 * PAGE]);
    let pages = [A, B, C].map(|node| pod.cache(file, node as u32, node, &[]));
    pod.tell(C, EVICT, 0, &[pages[C]]);
    assert_eq!(pod.notices(C), [Freed(vec![pages[C]])]);
    let clean = pod.cache(file, 2, C, &[]);
    pod.store(pages[A], 0, &[1; PAGE]);
    pod.store(pages[B], 0, &[2; PAGE]);

    let evict = AssertUnwindSafe(|| pod.send(C, EVICT, 0, &[clean]));
    let escaped = tracing::subscriber::with_default(Panics, || catch_unwind(evict).is_err());
    [A, B, C].into_iter().for_each(|node| pod.crash(node));
    assert_eq!(pod.flush(), []);
    assert_eq!(
        pod.stored("file"),
        [[1; PAGE], [2; PAGE], [0; PAGE]].concat()
    );
    assert_eq!((escaped, pod.dpc.fault()), (false, Some("planted")));
}
