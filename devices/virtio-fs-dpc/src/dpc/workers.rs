//! The threads that carry out orders, and the one that gives the server its ticks.
//!
//! There are as many workers as the store keeps busy, up to a limit. One file can take only a few
//! of them, so a slow file delays only those who wait for it.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cxlpod_directory::FileId;

use super::{Dpc, Order, lock};

const MAX_WORKERS: usize = 64;
const MAX_PER_FILE: usize = 8;

/// While orders wait and every worker is busy, another starts this often.
const GROWTH_PERIOD: Duration = Duration::from_millis(10);

const TICK: Duration = Duration::from_secs(1);

/// The orders that are left to the workers.
#[derive(Default)]
pub(super) struct Backlog {
    state: Mutex<State>,
    has_ready: Condvar,
    /// The workers are too few, have all become idle, or must end.
    has_news: Condvar,
}

#[derive(Default)]
struct State {
    ready: VecDeque<Order>,
    /// For each file, how many of its orders are ready or running, and those beyond its share.
    files: HashMap<FileId, (usize, VecDeque<Order>)>,
    idle_workers: usize,
    /// The thread that starts workers sleeps until it is told that they are too few.
    must_report_shortage: bool,
    must_report_idle: bool,
    is_closed: bool,
}

impl State {
    fn is_short(&self) -> bool {
        self.ready.len() > self.idle_workers
    }
}

impl Backlog {
    pub fn add(&self, orders: impl IntoIterator<Item = Order>) {
        for order in orders {
            let mut state = lock(&self.state);
            let (admitted, beyond) = state.files.entry(order.file).or_default();
            if *admitted == MAX_PER_FILE {
                beyond.push_back(order);
            } else {
                *admitted += 1;
                self.make_ready(state, order);
            }
        }
    }

    fn make_ready(&self, mut state: MutexGuard<'_, State>, order: Order) {
        state.ready.push_back(order);
        let is_news = state.is_short() && std::mem::take(&mut state.must_report_shortage);
        drop(state);
        self.has_ready.notify_one();
        if is_news {
            self.has_news.notify_all();
        }
    }

    /// Waits for an order. There is none once the backlog is closed.
    fn take(&self) -> Option<Order> {
        let mut state = lock(&self.state);
        state.idle_workers += 1;
        let waited = (self.has_ready).wait_while(state, |it| it.ready.is_empty() && !it.is_closed);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        state.idle_workers -= 1;
        (!state.is_closed).then(|| state.ready.pop_front())?
    }

    /// One of the file's orders has ended.
    fn finish(&self, file: FileId) {
        let mut state = lock(&self.state);
        let (admitted, beyond) = state.files.entry(file).or_default();
        if let Some(order) = beyond.pop_front() {
            return self.make_ready(state, order);
        }
        *admitted -= 1;
        if *admitted == 0 {
            state.files.remove(&file);
        }
        if state.files.is_empty() && std::mem::take(&mut state.must_report_idle) {
            self.has_news.notify_all();
        }
    }

    /// Waits while `must_wait` holds, for `timeout` at most. Returns false once the backlog is closed.
    fn wait(&self, timeout: Duration, mut must_wait: impl FnMut(&mut State) -> bool) -> bool {
        let must_wait = |state: &mut State| !state.is_closed && must_wait(state);
        let waited = (self.has_news).wait_timeout_while(lock(&self.state), timeout, must_wait);
        !waited.unwrap_or_else(PoisonError::into_inner).0.is_closed
    }

    pub fn await_idle(&self) {
        self.wait(Duration::MAX, |state| {
            state.must_report_idle = true;
            !state.files.is_empty()
        });
    }

    fn await_shortage(&self) -> bool {
        self.wait(Duration::MAX, |state| {
            state.must_report_shortage = !state.is_short();
            state.must_report_shortage
        })
    }

    fn sleep(&self, time: Duration) -> bool {
        self.wait(time, |_| true)
    }

    fn set_closed(&self, is_closed: bool) {
        lock(&self.state).is_closed = is_closed;
        self.has_ready.notify_all();
        self.has_news.notify_all();
    }
}

/// What a new thread runs.
pub type Body = Box<dyn FnOnce() + Send>;

/// Dropping it waits for the orders that are running, and leaves the others undone.
pub struct Workers {
    dpc: Arc<Dpc>,
    threads: Vec<JoinHandle<()>>,
}

impl Dpc {
    /// Starts the server's threads. `spawn` is given the name and the body of each that handles
    /// what guests have written. Such a thread cannot start another, so one more does only that.
    pub fn start(
        self: &Arc<Self>,
        spawn: impl Fn(String, Body) -> io::Result<JoinHandle<()>> + Send + 'static,
    ) -> io::Result<Workers> {
        self.backlog.set_closed(false);
        let mut workers = Workers {
            dpc: self.clone(),
            threads: Vec::new(),
        };
        let dpc = self.clone();
        let ticker = spawn("dpc ticks".into(), Box::new(move || dpc.tick_for_good()));
        workers.threads.push(ticker?);

        let dpc = self.clone();
        let start_worker = move |number: usize| {
            let dpc = dpc.clone();
            spawn(format!("dpc io {number}"), Box::new(move || dpc.work()))
        };
        workers.threads.push(start_worker(0)?);
        let dpc = self.clone();
        let starter = thread::Builder::new().name("dpc starter".into());
        let starter = starter.spawn(move || dpc.add_workers(start_worker));
        workers.threads.push(starter?);
        Ok(workers)
    }

    /// A second has passed. The [`Workers`] call this.
    pub fn tick(&self) {
        self.clock.beat();
        self.with(|server| server.tick());
        self.stop_writing();
    }

    /// Carries out one order that is left to the workers, in their place. Returns whether there was any.
    pub fn work_once(&self) -> bool {
        let order = lock(&self.backlog.state).ready.pop_front();
        order.map(|order| self.work_on(order)).is_some()
    }

    /// Seconds are counted one by one, so that a pause of the whole host is only one of them.
    fn tick_for_good(&self) {
        while self.backlog.sleep(TICK) {
            self.tick();
        }
    }

    fn work(&self) {
        while let Some(order) = self.backlog.take() {
            self.work_on(order);
        }
    }

    fn work_on(&self, order: Order) {
        let file = order.file;
        if self.fault.get().is_none() {
            let report = self.carry_out(&order);
            self.backlog.add(self.complete(order, report));
        }
        self.backlog.finish(file);
    }

    fn add_workers(&self, start: impl Fn(usize) -> io::Result<JoinHandle<()>>) {
        let mut added = Vec::new();
        while added.len() + 1 < MAX_WORKERS
            && self.backlog.await_shortage()
            && self.backlog.sleep(GROWTH_PERIOD)
        {
            if lock(&self.backlog.state).is_short() {
                // If it fails, the workers that there are get to the order later.
                added.extend(start(added.len() + 1));
            }
        }
        join(added);
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.dpc.backlog.set_closed(true);
        join(std::mem::take(&mut self.threads));
    }
}

fn join(threads: Vec<JoinHandle<()>>) {
    // A panic has been printed, and there is nothing else to do about it.
    threads.into_iter().for_each(|thread| _ = thread.join());
}
