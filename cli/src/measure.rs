//! `cxlpod bench` and `cxlpod demo`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use cxlpod_bench::{demo, micro, pod_config};
use cxlpod_vmm::{Error, Needs};

use crate::options::AccelOption;

#[derive(clap::Args)]
pub struct BenchArguments {
    /// What to measure
    #[arg(default_value = "micro")]
    suite: Suite,
    /// Write report.html and results.json into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    accel: AccelOption,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Suite {
    /// What a peer's page costs, once it is mapped and the first time
    Micro,
}

pub fn bench(arguments: BenchArguments) -> Result<u8> {
    let cannot_write = |folder: &PathBuf| format!("cannot write to --out {}", folder.display());
    if let Some(folder) = &arguments.out {
        let made = std::fs::create_dir_all(folder);
        made.map_err(|cause| Error::BadOption(format!("{}: {cause}", cannot_write(folder))))?;
    }
    arguments.accel.with_kvm(&Needs::new(pod_config()), |stop| {
        let results = match arguments.suite {
            Suite::Micro => micro::run(stop)?,
        };
        let printed = write!(std::io::stdout(), "{results}");
        if let Some(folder) = &arguments.out {
            results.save(folder).with_context(|| cannot_write(folder))?;
        }
        Ok(printed.map(|()| 0)?)
    })
}

pub fn demo(accel: AccelOption) -> Result<u8> {
    accel.with_kvm(&Needs::new(pod_config()), |stop| {
        write!(std::io::stdout(), "{}", demo::run(stop)?)?;
        Ok(0)
    })
}
