//! The C library's process-shared objects, in a mapped file.
//!
//! One process calls `init` on each before any uses it. Zeros are a harmless state for all of them.

use std::marker::PhantomData;
use std::{io, mem};

use libc::{PTHREAD_PROCESS_SHARED, pthread_barrier_t, pthread_cond_t, pthread_mutex_t, sem_t};

use super::{Mapping, result};

pub struct Shared<'a, T>(*mut T, PhantomData<&'a Mapping>);

pub type Mutex<'a> = Shared<'a, pthread_mutex_t>;
pub type Condition<'a> = Shared<'a, pthread_cond_t>;
pub type Semaphore<'a> = Shared<'a, sem_t>;
pub type Barrier<'a> = Shared<'a, pthread_barrier_t>;

/// The result of a call that returns its error.
fn outcome(errno: i32) -> io::Result<()> {
    match errno {
        0 => Ok(()),
        _ => Err(io::Error::from_raw_os_error(errno)),
    }
}

impl<'a, T> Shared<'a, T> {
    pub fn at(mapping: &'a Mapping, offset: usize) -> Self {
        let object = mapping.at(offset, size_of::<T>()).cast::<T>();
        assert!(object.is_aligned(), "an object at offset {offset}");
        Self(object, PhantomData)
    }
}

impl Mutex<'_> {
    /// Takes `PTHREAD_MUTEX_STALLED` or `PTHREAD_MUTEX_ROBUST`.
    pub fn init(&self, robustness: i32) {
        // SAFETY: the object is mapped and aligned, and the options are initialised before use.
        let errno = unsafe {
            let mut options = mem::zeroed();
            libc::pthread_mutexattr_init(&mut options);
            libc::pthread_mutexattr_setpshared(&mut options, PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(&mut options, robustness);
            libc::pthread_mutex_init(self.0, &options)
        };
        outcome(errno).expect("pthread_mutex_init");
    }

    pub fn lock(&self) -> io::Result<()> {
        // SAFETY: the object is mapped and aligned.
        outcome(unsafe { libc::pthread_mutex_lock(self.0) })
    }

    #[track_caller]
    pub fn unlock(&self) {
        // SAFETY: the object is mapped and aligned.
        outcome(unsafe { libc::pthread_mutex_unlock(self.0) }).expect("pthread_mutex_unlock");
    }

    #[track_caller]
    pub fn make_consistent(&self) {
        // SAFETY: the object is mapped and aligned.
        outcome(unsafe { libc::pthread_mutex_consistent(self.0) })
            .expect("pthread_mutex_consistent");
    }
}

impl Condition<'_> {
    pub fn init(&self) {
        // SAFETY: the object is mapped and aligned, and the options are initialised before use.
        let errno = unsafe {
            let mut options = mem::zeroed();
            libc::pthread_condattr_init(&mut options);
            libc::pthread_condattr_setpshared(&mut options, PTHREAD_PROCESS_SHARED);
            libc::pthread_cond_init(self.0, &options)
        };
        outcome(errno).expect("pthread_cond_init");
    }

    #[track_caller]
    pub fn wait(&self, mutex: &Mutex) {
        // SAFETY: both objects are mapped and aligned.
        outcome(unsafe { libc::pthread_cond_wait(self.0, mutex.0) }).expect("pthread_cond_wait");
    }

    #[track_caller]
    pub fn broadcast(&self) {
        // SAFETY: the object is mapped and aligned.
        outcome(unsafe { libc::pthread_cond_broadcast(self.0) }).expect("pthread_cond_broadcast");
    }
}

impl Semaphore<'_> {
    pub fn init(&self) {
        // SAFETY: the object is mapped and aligned.
        result(unsafe { libc::sem_init(self.0, 1, 0) }).expect("sem_init");
    }

    #[track_caller]
    pub fn wait(&self) {
        // SAFETY: the object is mapped and aligned.
        result(unsafe { libc::sem_wait(self.0) }).expect("sem_wait");
    }

    #[track_caller]
    pub fn post(&self) {
        // SAFETY: the object is mapped and aligned.
        result(unsafe { libc::sem_post(self.0) }).expect("sem_post");
    }
}

impl Barrier<'_> {
    pub fn init(&self, count: usize) {
        // SAFETY: the object is mapped and aligned, and the options are initialised before use.
        let errno = unsafe {
            let mut options = mem::zeroed();
            libc::pthread_barrierattr_init(&mut options);
            libc::pthread_barrierattr_setpshared(&mut options, PTHREAD_PROCESS_SHARED);
            libc::pthread_barrier_init(self.0, &options, count as u32)
        };
        outcome(errno).expect("pthread_barrier_init");
    }

    #[track_caller]
    pub fn wait(&self) {
        // SAFETY: the object is mapped and aligned.
        let errno = unsafe { libc::pthread_barrier_wait(self.0) };
        if errno != libc::PTHREAD_BARRIER_SERIAL_THREAD {
            outcome(errno).expect("pthread_barrier_wait");
        }
    }
}
