//! The figures that a run has gathered, in the shape of `results.json`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use cxlpod_vmm::Machine;
use serde::{Serialize, Serializer};

use crate::system::System;
use crate::trial::Suite;

/// The figures of one run. It displays as a table.
#[derive(Serialize)]
pub struct Results {
    pub(crate) machine: Machine,
    /// The disk behind the modelled store.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) store_model: Option<String>,
    /// The ways in which the pods' RAM got huge pages.
    pub(crate) huge_pages: BTreeSet<String>,
    /// The settings of each system.
    pub(crate) systems: BTreeMap<String, String>,
    /// What was left out, and why.
    pub(crate) skipped: BTreeMap<String, String>,
    pub(crate) rows: Vec<Row>,
}

/// What a row is about.
#[derive(Clone, PartialEq, Serialize)]
pub(crate) struct Key {
    #[serde(serialize_with = "as_text")]
    pub suite: Suite,
    pub case: String,
    #[serde(serialize_with = "as_text")]
    pub system: System,
    pub metric: &'static str,
    /// Whether it depends on a model of latency or bandwidth.
    pub modelled: bool,
}

fn as_text<S: Serializer>(value: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

#[derive(Serialize)]
pub(crate) struct Row {
    #[serde(flatten)]
    pub(crate) key: Key,
    pub(crate) unit: &'static str,
    /// One for each repeat.
    pub(crate) values: Vec<f64>,
}

impl Default for Results {
    fn default() -> Self {
        let (huge_pages, systems, skipped, rows) = Default::default();
        Self {
            machine: Machine::this(),
            store_model: None,
            huge_pages,
            systems,
            skipped,
            rows,
        }
    }
}

impl Results {
    /// Whether nothing has been measured or skipped.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.skipped.is_empty()
    }

    /// For a run that boots nothing.
    pub(crate) fn without_accelerator(&mut self) {
        self.machine.accel = "none".to_owned();
    }

    pub(crate) fn set_store_model(&mut self, disk: String) {
        self.store_model = Some(disk);
    }

    pub(crate) fn add_huge_pages(&mut self, way: String) {
        self.huge_pages.insert(way);
    }

    /// Adds one repeat.
    pub(crate) fn record(&mut self, key: Key, unit: &'static str, value: f64) {
        self.systems
            .insert(key.system.to_string(), key.system.settings());
        match self.rows.iter_mut().find(|row| row.key == key) {
            Some(row) => row.values.push(value),
            None => self.rows.push(Row {
                key,
                unit,
                values: vec![value],
            }),
        }
    }

    pub(crate) fn skip(&mut self, what: String, why: String) {
        self.skipped.insert(what, why);
    }
}
