//! PID 1 of every guest: it builds the root file system, then runs what the VMM asks for.
//!
//! Under any other PID it is one of a few [tools].

mod accounts;
mod carrier;
mod channel;
mod clock;
mod context;
mod cxl;
mod devices;
mod job;
mod jobs;
mod layer;
mod lock_waits;
mod mappings;
mod modules;
mod mounts;
mod network;
mod node;
mod reaper;
mod relay;
mod reserve;
mod root;
mod shares;
mod spawn;
mod ssh;
mod tools;
mod tuning;
mod users;

use std::io;
use std::process::ExitCode;
use std::sync::Arc;

use cxlpod_protocol::{Failure, Report, Request, Role};
use rustix::system::{RebootCommand, reboot};

use channel::Channel;
use jobs::Jobs;

fn main() -> ExitCode {
    if std::process::id() == 1 {
        // The kernel panics when PID 1 ends, and the VMM shows what the console said before.
        let Err(error) = init();
        eprintln!("cxlpod's agent failed: {error}");
        return ExitCode::FAILURE;
    }
    tools::main()
}

fn init() -> io::Result<std::convert::Infallible> {
    reaper::prepare();
    mounts::kernel_file_systems()?;
    reserve::protect();
    modules::load();
    let channel = Arc::new(Channel::open()?);
    let served = channel.clone();
    std::thread::spawn(move || {
        if let Err(error) = serve(&served) {
            eprintln!("cxlpod's agent lost the VMM: {error}");
            std::process::exit(1);
        }
    });
    reaper::run(|| channel.send(&Report::Heartbeat))
}

fn serve(channel: &Arc<Channel>) -> io::Result<()> {
    let jobs = Arc::new(Jobs::new(channel.clone()));
    let report = |result: Result<(), Failure>| match result {
        Ok(()) => channel.send(&Report::Done),
        Err(failure) => channel.send(&Report::Failed(failure)),
    };
    let answer = |result: io::Result<()>| report(result.map_err(Failure::from));
    loop {
        match channel.receive()? {
            Request::SetUp(Role::Node(config)) => {
                report(node::set_up(&config).and_then(|()| Ok(jobs.open_barrier()?)));
            }
            Request::SetUp(Role::Carrier) => answer(carrier::set_up()),
            Request::AddDevice(device) => answer(cxl::add(&device)),
            Request::RemoveDevice(device) => answer(cxl::remove(&device)),
            Request::Refresh => node::refresh(),
            Request::Time(nanoseconds) => clock::catch_up(nanoseconds)?,
            Request::Start(id, command) => jobs.start(id, command),
            Request::Job(id, input) => jobs.deliver(id, input),
            Request::Watch => {
                answer(mappings::watch(channel.clone()).and_then(|()| tuning::hurry()))
            }
            Request::Kill => reaper::kill_all(),
            Request::KillAndWait => {
                reaper::kill_all_and_wait();
                report(Ok(()));
            }
            Request::ShutDown => {
                reaper::kill_all_and_wait();
                (layer::unkept().into_iter()).for_each(|it| channel.send(&Report::Unkept(it)));
                answer(node::write_out());
            }
            Request::PowerOff => reboot(RebootCommand::PowerOff)?,
        }
    }
}
