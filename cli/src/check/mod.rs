//! `cxlpod check`.

mod campaign;
mod watcher;

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use cxlpod_coherence::Watch;
use cxlpod_findings::{Link, Suppressions};
use cxlpod_vmm::for_check::Checked;
use cxlpod_vmm::stdio::say;
use cxlpod_vmm::{Coherence, Error, Pod, PodConfig};

use crate::{output_file, run, units};
use campaign::CrashOptions;
use watcher::Watcher;

/// The exit code for findings, which is ThreadSanitizer's too.
const FOUND: u8 = 66;

const DEFAULT_POOL: u64 = 256 << 20;

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// Write the findings and the link's counts here, as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write the findings here, as SARIF
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,
    /// Leave out the findings that this file names, in lines of KIND:PATTERN
    #[arg(long, value_name = "FILE")]
    suppressions: Option<PathBuf>,
    /// Model the time that the link would cost: direct, switch, niagara, or a time such as 400ns
    #[arg(long, value_name = "PRESET|LATENCY", value_parser = link)]
    link: Option<Link>,
    #[command(flatten)]
    crash: CrashOptions,
    #[command(flatten)]
    run: run::Arguments,
}

fn link(text: &str) -> Result<Link, String> {
    // A bare number would be seconds.
    let latency = units::duration(text).ok().filter(|it| it.as_millis() == 0);
    (Link::preset(text.trim()).or(latency.map(Link::with_latency))).ok_or_else(|| {
        format!(
            "give {}, or a time below 1ms, such as 400ns",
            Link::PRESETS.join(", ")
        )
    })
}

pub fn run(arguments: Arguments) -> Result<u8> {
    let config = arguments.config()?;
    let suppressions = arguments.suppressions.as_deref().map(Suppressions::read);
    let suppressions = suppressions
        .transpose()
        .map_err(|it| Error::BadOption(it.to_string()))?;
    output_file::check("--report", arguments.report.as_deref())?;
    output_file::check("--sarif", arguments.sarif.as_deref())?;
    let check = |pod: &Pod| arguments.check(pod, &config, suppressions.unwrap_or_default());
    arguments.run.pod.hardware.pass_over_tasks();
    arguments
        .run
        .with_pod(config.clone(), &arguments.run.jobs(), &[], check)
}

impl Arguments {
    fn counts_link(&self) -> bool {
        self.link.is_some() || self.report.is_some()
    }

    fn config(&self) -> Result<PodConfig> {
        let mut config = self.run.config();
        config.coherence = self.run.pod.coherence.unwrap_or(Coherence::First(0));
        if !config.devices.iter().any(|device| device.name == "pool") {
            config.pool.get_or_insert(DEFAULT_POOL);
        }
        let trace = config.record_trace.take();
        output_file::check("--record-trace", trace.as_deref())?;
        let trace = trace.map(std::path::absolute).transpose()?;
        let watch = Watch {
            findings: true,
            link: self.counts_link(),
            trace: trace.map(|path| path.into_os_string().into_vec()),
            crash: self.crash.numbering(&config, &self.run.job)?,
        };
        Checked::configure(&mut config, watch);
        Ok(config)
    }

    fn check(&self, pod: &Pod, config: &PodConfig, suppressions: Suppressions) -> Result<u8> {
        let mut watcher = Watcher::new(Checked::new(pod)?, suppressions);
        let code = self.watch(&mut watcher, config);
        let report = &watcher.report;
        report.link_text().iter().for_each(say);
        // What has been found stands, even if the run has then failed.
        output_file::write("--report", self.report.as_deref(), || report.json())?;
        output_file::write("--sarif", self.sarif.as_deref(), || report.sarif())?;
        let code = code?;
        say(report.summary());
        Ok(if report.has_findings() { FOUND } else { code })
    }

    fn watch(&self, watcher: &mut Watcher, config: &PodConfig) -> Result<u8> {
        let started = Instant::now();
        let code = run::conclude(&watcher.run(self.run.job.clone().job())?);
        if self.counts_link() {
            watcher
                .report
                .set_link(&watcher.pod.link_counts()?, self.link);
        }
        self.crash
            .run(watcher, config, &self.run.job, code, started.elapsed())
    }
}
