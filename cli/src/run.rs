//! `cxlpod run`.

use std::path::PathBuf;

use anyhow::Result;
use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Error, Job, Needs, Outcome, Pod, PodConfig, Service};

use crate::config_file::Task;
use crate::options::{JobOptions, PodOptions};
use crate::output_file;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pub job: JobOptions,
    /// Write the pod's counters here, as JSON, when the command ends
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// What `cxlpod gdb --name` finds the pod by
    #[arg(long, default_value = "default")]
    name: String,
    #[command(flatten)]
    pub pod: PodOptions,
}

pub fn run(arguments: Arguments) -> Result<u8> {
    let services = arguments.pod.tasks().iter().filter(|task| task.is_service);
    let services: Vec<_> = services.map(Task::service).collect();
    if arguments.job.command.is_empty() && arguments.pod.tasks().is_empty() {
        let message = "there is nothing to run: give a command, or add a [[task]] to --config";
        return Err(Error::BadOption(message.into()).into());
    }
    if arguments.job.command.is_empty() && arguments.job.clone().job().on.is_some() {
        let message = "--on is for a command: each [[task]] has its own `on`";
        return Err(Error::BadOption(message.into()).into());
    }
    let jobs = arguments.jobs();
    arguments.with_pod(arguments.config(), &jobs, &services, |pod| {
        let outcome = pod.run_all(&services, arguments.jobs())?;
        if jobs.is_empty() {
            say("the services were ready, and no task needed them: to keep them up, add `-- sleep 1h`");
        }
        Ok(conclude(&outcome))
    })
}

impl Arguments {
    pub fn config(&self) -> PodConfig {
        self.pod.config(&self.name)
    }

    /// The command, or else the tasks that are no services.
    pub fn jobs(&self) -> Vec<Job> {
        let typed = || self.job.clone().job();
        if !self.job.command.is_empty() {
            return vec![typed()];
        }
        let job = |task: &Task| {
            let mut job = typed();
            (job.command, job.on) = (task.command.clone(), task.on.clone());
            job
        };
        let tasks = self.pod.tasks().iter().filter(|task| !task.is_service);
        let mut jobs: Vec<_> = tasks.map(job).collect();
        if jobs.len() > 1 {
            jobs.iter_mut().for_each(|job| job.stdin = None);
        }
        jobs
    }

    /// Boots a pod for these jobs and services, calls `action`, and shuts the pod down however that
    /// ends.
    pub fn with_pod(
        &self,
        mut config: PodConfig,
        jobs: &[Job],
        services: &[Service],
        action: impl FnOnce(&Pod) -> Result<u8>,
    ) -> Result<u8> {
        let of_services = services.iter().flat_map(|service| {
            [&service.command]
                .into_iter()
                .chain(&service.ready)
                .map(|command| {
                    let mut job = Job::new(command);
                    job.on = service.on.clone();
                    job
                })
        });
        let of_services: Vec<_> = of_services.collect();
        let all = || jobs.iter().chain(&of_services);
        config.software.programs = Some(all().map(|job| job.command[0].clone()).collect());
        let (config, stats) = (&config, self.stats.as_deref());
        config.check()?;
        all().try_for_each(|job| job.check(config))?;
        output_file::check("--stats", stats)?;

        let mut needs = Needs::new(config.clone());
        needs.stdin = match jobs {
            [Job { on: Some(on), .. }] => on.iter().all(|&node| node == on[0]),
            [_] => config.nodes == 1,
            _ => false,
        };
        let code = self.pod.accel.with_kvm(&needs, |stop| {
            let pod = Pod::boot(config, stop)?;
            let code = action(&pod);
            let json = || serde_json::to_string_pretty(&pod.stats()).expect("it is plain data");
            let saved = output_file::write("--stats", stats, json);
            let code = code.unwrap_or_else(|error| crate::report(&error));
            warn(pod.shut_down()?);
            saved.map(|()| code)
        })?;
        if !needs.stdin {
            warn_of_unread_input();
        }
        Ok(code)
    }
}

/// Says what the command cannot have said of its end, and returns the exit code.
pub fn conclude(outcome: &Outcome) -> u8 {
    if *outcome == Outcome::TimedOut {
        say("the command was killed at its --timeout");
    }
    outcome.exit_code()
}

/// Call this when the command has ended, for a slow writer's input has then come.
pub fn warn_of_unread_input() {
    let stdin = rustix::stdio::stdin();
    if !rustix::termios::isatty(stdin) && rustix::io::ioctl_fionread(stdin).is_ok_and(|it| it > 0) {
        say("no node got the input: only a command on one node does, as with --on 0");
    }
}

pub fn warn(warnings: Vec<String>) {
    warnings.iter().for_each(say);
}
