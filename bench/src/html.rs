//! `report.html`: one file that needs no network.

use crate::Results;
use crate::results::Row;

const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;max-width:56em;margin:2em auto;\
    padding:0 1em}table{border-collapse:collapse;width:100%}td,th{text-align:left;\
    padding:.2em .6em;border-bottom:1px solid #ddd}.bar{background:#3b75af;height:1.1em}\
    .plot td{border:0;white-space:nowrap}.plot td:nth-child(2){width:35%}";

pub(crate) fn render(results: &Results) -> String {
    let (suite, machine) = (escape(results.suite), escape(&results.machine.to_string()));
    let plots: String = results
        .headlines()
        .map(|(title, rows)| plot(&title, rows))
        .collect();
    let rows = results.rows.iter().map(|row| {
        let cells = [
            row.key.case,
            &row.key.system,
            row.key.metric,
            &row.summary(),
        ];
        format!("<tr><td>{}\n", cells.map(escape).join("<td>"))
    });
    let rows: String = rows.collect();
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><title>cxlpod bench {suite}</title>\n\
         <style>{STYLE}</style>\n<h1>cxlpod bench {suite}</h1>\n<p>{machine}</p>\n{plots}\
         <h2>All figures</h2>\n<table><tr><th>Case<th>System<th>Metric<th>Median (range)\n\
         {rows}</table>\n"
    )
}

fn plot(title: &str, rows: [&Row; 2]) -> String {
    let longest = rows[0].spread()[1].max(rows[1].spread()[1]);
    let bars = rows.map(|row| {
        let label = match rows[0].key.case == rows[1].key.case {
            true => escape(&row.key.system),
            false => escape(row.key.case),
        };
        let (percent, figure) = (row.spread()[1] / longest * 100.0, escape(&row.summary()));
        format!("<tr><td>{label}<td><div class=bar style=width:{percent:.1}%></div><td>{figure}\n")
    });
    format!(
        "<h3>{}</h3>\n<table class=plot>{}</table>\n",
        escape(title),
        bars.concat()
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_machines_name_stays_text() {
        let mut results = Results::new("micro");
        results.machine.cpu = "<script>R&D".to_owned();
        assert!(render(&results).contains("&lt;script>R&amp;D"));
    }
}
