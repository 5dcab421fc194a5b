//! `cxlpod device` and `cxlpod inject`.

use std::ops::RangeInclusive;

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand, ValueEnum, value_parser};
use cxlpod_vmm::control::{DeviceAction, Fault, ProtocolError, Severity};

use crate::pods::Name;
use crate::{nodes, units};

#[derive(Args)]
struct Target {
    /// pool, expander, or the name of a device in --config
    device: String,
    /// In these nodes only
    #[arg(long, value_name = "NODES", value_delimiter = ',', value_parser = nodes::range)]
    on: Option<Vec<RangeInclusive<usize>>>,
}

impl Target {
    fn order(self, name: &Name, action: DeviceAction) -> Result<u8> {
        (name.connect()?).act_on_device(&self.device, self.on.map(nodes::flatten), action)?;
        Ok(0)
    }
}

#[derive(Args)]
pub struct Plugging {
    #[command(flatten)]
    name: Name,
    #[command(subcommand)]
    command: PlugCommand,
}

#[derive(Subcommand)]
enum PlugCommand {
    /// Plug a device into its slots, and put it to its use
    Add(Target),
    /// Take a device out of use, and unplug it
    Remove(Target),
}

pub fn plug(Plugging { name, command }: Plugging) -> Result<u8> {
    match command {
        PlugCommand::Add(target) => target.order(&name, DeviceAction::Add),
        PlugCommand::Remove(target) => target.order(&name, DeviceAction::Remove),
    }
}

#[derive(Args)]
pub struct Injection {
    #[command(flatten)]
    name: Name,
    /// Which card of an interleaved device
    #[arg(long, value_name = "N", default_value_t = 0, global = true)]
    way: usize,
    #[command(subcommand)]
    command: InjectCommand,
}

#[derive(Subcommand)]
enum InjectCommand {
    /// Poison 64 bytes, so that a load from their page raises a machine check
    Poison {
        #[command(flatten)]
        target: Target,
        /// On the card, such as 0x1000 or 4K
        #[arg(value_parser = address)]
        address: u64,
    },
    /// Add a record to an event log
    Event {
        #[command(flatten)]
        target: Target,
        /// General Media, DRAM or Memory Module
        #[arg(long, default_value = "media", ignore_case = true)]
        record: Record,
        /// Which log
        #[arg(long, default_value = "warning", ignore_case = true)]
        log: Log,
        /// On the card, for a media or a dram record
        #[arg(long, default_value = "0", value_parser = address)]
        address: u64,
    },
    /// Report through AER an error of CXL.mem that the device has corrected
    Correctable {
        #[command(flatten)]
        target: Target,
        /// Which one
        #[arg(long, default_value = "data-ecc", ignore_case = true)]
        error: Correctable,
    },
    /// The same for one that it could not correct. Linux then takes the device's regions down
    Uncorrectable {
        #[command(flatten)]
        target: Target,
        /// Which one
        #[arg(long, default_value = "data-ecc", ignore_case = true)]
        error: Uncorrectable,
    },
    /// Change one figure of the health information, and log that
    #[command(group(ArgGroup::new("figure").required(true)))]
    Health {
        #[command(flatten)]
        target: Target,
        /// From 90 on, the device asks to be replaced
        #[arg(long, value_name = "PERCENT", group = "figure", value_parser = value_parser!(u8).range(..=100))]
        life_used: Option<u8>,
        /// From 85 up and from 0 down, the device asks for maintenance
        #[arg(long, value_name = "CELSIUS", group = "figure", allow_negative_numbers = true, value_parser = value_parser!(i16).range(-273..=1000))]
        temperature: Option<i16>,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum Record {
    Media,
    Dram,
    Module,
}

#[derive(Clone, Copy, ValueEnum)]
enum Log {
    Info,
    Warning,
    Failure,
    Fatal,
}

#[derive(Clone, Copy, ValueEnum)]
enum Correctable {
    DataEcc,
    CrcThreshold,
    RetryThreshold,
    PhysicalLayer,
}

impl From<Correctable> for Fault {
    fn from(error: Correctable) -> Self {
        Self::Protocol(match error {
            Correctable::DataEcc => ProtocolError::CorrectedDataEcc,
            Correctable::CrcThreshold => ProtocolError::CrcThreshold,
            Correctable::RetryThreshold => ProtocolError::RetryThreshold,
            Correctable::PhysicalLayer => ProtocolError::PhysicalLayer,
        })
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Uncorrectable {
    DataEcc,
    DataParity,
    AddressParity,
    ReceiverOverflow,
}

impl From<Uncorrectable> for Fault {
    fn from(error: Uncorrectable) -> Self {
        Self::Protocol(match error {
            Uncorrectable::DataEcc => ProtocolError::DataEcc,
            Uncorrectable::DataParity => ProtocolError::DataParity,
            Uncorrectable::AddressParity => ProtocolError::AddressParity,
            Uncorrectable::ReceiverOverflow => ProtocolError::ReceiverOverflow,
        })
    }
}

fn address(text: &str) -> Result<u64, String> {
    let address = match text.to_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => units::size(text).ok(),
    };
    address.ok_or_else(|| "give an address such as 0x1000, 4096 or 4K".into())
}

pub fn inject(Injection { name, way, command }: Injection) -> Result<u8> {
    let (target, fault) = match command {
        InjectCommand::Poison { target, address } => (target, Fault::Poison(address)),
        InjectCommand::Event {
            target,
            record,
            log,
            address,
        } => (target, event(record, log, address)),
        InjectCommand::Correctable { target, error } => (target, error.into()),
        InjectCommand::Uncorrectable { target, error } => (target, error.into()),
        InjectCommand::Health {
            target,
            life_used,
            temperature,
        } => {
            let fault = (life_used.map(Fault::LifeUsed)).or(temperature.map(Fault::Temperature));
            (target, fault.expect("their group is required"))
        }
    };
    target.order(&name, DeviceAction::Inject { way, fault })
}

fn event(record: Record, log: Log, address: u64) -> Fault {
    let severity = match log {
        Log::Info => Severity::Informational,
        Log::Warning => Severity::Warning,
        Log::Failure => Severity::Failure,
        Log::Fatal => Severity::Fatal,
    };
    match record {
        Record::Media => Fault::MediaEvent(severity, address),
        Record::Dram => Fault::DramEvent(severity, address),
        Record::Module => Fault::ModuleEvent(severity),
    }
}
