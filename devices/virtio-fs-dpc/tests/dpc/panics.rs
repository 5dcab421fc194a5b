//! Making the server panic as it logs a notice, which it does with its lock held.

use std::cell::Cell;
use std::sync::Once;

use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

thread_local!(static IS_ARMED: Cell<bool> = const { Cell::new(false) });

/// Comes before any server is made. The first thread to reach a line that logs decides for all
/// whether it is heard, so a subscriber that came later, or for one thread, could miss it.
pub fn prepare() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| tracing::subscriber::set_global_default(Panics).unwrap());
}

/// Only this thread panics.
pub fn at_each_notice<T>(action: impl FnOnce() -> T) -> T {
    IS_ARMED.set(true);
    let result = action();
    IS_ARMED.set(false);
    result
}

struct Panics;

impl Subscriber for Panics {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.fields().field("notice").is_some()
    }
    fn event(&self, _: &Event<'_>) {
        if IS_ARMED.get() {
            panic!("planted");
        }
    }
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
