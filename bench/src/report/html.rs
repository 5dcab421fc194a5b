//! `report.html`: one file that needs no network.

use super::{Results, Row, Section};

pub const STYLE: &str = "body{font:15px/1.45 system-ui,sans-serif;max-width:72em;margin:2em auto;\
    padding:0 1em;color:#222}table{border-collapse:collapse;width:100%}td,th{text-align:left;\
    padding:.25em .6em;border-bottom:1px solid #e3e3e3}th{position:sticky;top:0;background:#fff}\
    td+td{white-space:nowrap;min-width:5.5em}.bar{background:#3b75af;height:4px}\
    svg{max-width:100%;height:auto}dt{font-weight:600}";

const LEGEND: &str = "Medians, with half the range of the repeats. A bar compares the figures of one \
    line. CM: no node has the page. CM-R: a peer has it, and this is the first touch. CH-R: a later \
    touch. The paper is “DPC: A Distributed Page Cache over CXL”. For streams it is “StreamCache: \
    Revisiting Page Cache for File Scanning on Fast Storage Devices”, and for the object cache \
    “DiFache: Efficient and Scalable Caching on Disaggregated Memory using Decentralized Coherence”.";

pub(super) fn render(results: &Results, plot: Option<&str>) -> String {
    let machine = escape(&results.setting());
    let ratios = results.ratios().into_iter().map(|ratio| {
        let cells = ratio.cells().map(|cell| escape(&cell));
        format!(
            "<tr><td>{}<td>{}\n",
            escape(&ratio.label),
            cells.join("<td>")
        )
    });
    let (plot, ratios) = (plot.unwrap_or_default(), ratios.collect::<String>());
    let sections: String = results.sections().iter().map(section).collect();
    let lists = [
        ("Skipped", &results.skipped),
        ("Settings", &results.systems),
    ];
    let lists = lists
        .into_iter()
        .filter(|(_, list)| !list.is_empty())
        .map(|(title, list)| {
            let items = list
                .iter()
                .map(|(name, text)| format!("<dt>{}<dd>{}\n", escape(name), escape(text)));
            format!("<h2>{title}</h2>\n<dl>{}</dl>\n", items.collect::<String>())
        });
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><title>cxlpod bench</title>\n\
         <style>{STYLE}</style>\n<h1>cxlpod bench</h1>\n<p>{machine}</p>\n<p>{LEGEND}</p>\n{plot}\n\
         <table><tr><th>Ratio<th>Ours<th>Paper<th>Target<th>\n{ratios}</table>\n{sections}{}",
        lists.collect::<String>()
    )
}

fn section(section: &Section<'_>) -> String {
    let names: String = section
        .systems
        .iter()
        .map(|system| format!("<th>{system}"))
        .collect();
    let line = |rows: &Vec<&Row>| {
        let longest = rows
            .iter()
            .map(|row| row.repeats().median())
            .fold(f64::MIN_POSITIVE, f64::max);
        let cell = |&system| match rows.iter().find(|row| row.key.system == system) {
            Some(row) => {
                let percent = row.repeats().median() / longest * 100.0;
                format!(
                    "<td>{}<div class=bar style=width:{percent:.1}%></div>",
                    row.summary()
                )
            }
            None => "<td>".to_owned(),
        };
        let cells: String = section.systems.iter().map(cell).collect();
        format!("<tr><td>{}{cells}\n", escape(&rows[0].label()))
    };
    let lines: String = section.lines.iter().map(line).collect();
    format!(
        "<h2>{}</h2>\n<table><tr><th>{names}\n{lines}</table>\n",
        section.title
    )
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
