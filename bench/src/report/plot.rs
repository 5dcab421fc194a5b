//! The ratios of speed as a picture: a bar from 1× to ours, and marks for the paper's and the target.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::figure;
use super::ratios::{Ratio, SPEED};

const OURS: RGBColor = RGBColor(0x3b, 0x75, 0xaf);
const PAPER: RGBColor = RGBColor(0xe0, 0x7b, 0x18);

/// Of all that is to the right of the labels.
const WIDTH: u32 = 560;
const LINE: u32 = 26;

/// What a letter of a label takes on average, with room for a wide font.
const LETTER: u32 = 8;

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// An SVG, unless there is nothing to show.
pub(super) fn render(ratios: &[Ratio]) -> Result<Option<String>, Failure> {
    let is_shown = |ratio: &&Ratio| ratio.unit == SPEED && ratio.ours.median().is_normal();
    let ratios: Vec<_> = ratios.iter().rev().filter(is_shown).collect();
    let mut svg = String::new();
    if !ratios.is_empty() {
        draw(&mut svg, &ratios)?;
    }
    Ok(Some(svg).filter(|svg| !svg.is_empty()))
}

/// A logarithmic axis has no room to name every tick.
fn tick_label(ratio: f64) -> String {
    match format!("{ratio:.0e}").starts_with(['1', '2', '5']) {
        true => format!("{ratio}×"),
        false => String::new(),
    }
}

fn draw(svg: &mut String, ratios: &[&Ratio]) -> Result<(), Failure> {
    let height = LINE * ratios.len() as u32 + 60;
    let letters = ratios.iter().map(|ratio| ratio.label.chars().count());
    let labels = LETTER * (letters.max().unwrap_or(0) as u32 + 1);
    let area = SVGBackend::with_string(svg, (labels + WIDTH, height)).into_drawing_area();
    area.fill(&WHITE)?;
    let values = || {
        ratios
            .iter()
            .flat_map(|it| [Some(it.ours.median()), it.paper, it.target])
            .flatten()
    };
    let (least, most) = (values().fold(0.6, f64::min), values().fold(2.0, f64::max));
    let mut chart = ChartBuilder::on(&area)
        .margin(5)
        .margin_left(labels)
        .margin_right(70)
        .x_label_area_size(50)
        .build_cartesian_2d(
            (least / 1.2..most * 1.2).log_scale(),
            -0.5..ratios.len() as f64 - 0.5,
        )?;
    let font = || TextStyle::from(("sans-serif", 16));
    chart
        .configure_mesh()
        .disable_y_mesh()
        .max_light_lines(0)
        .label_style(font())
        .x_label_formatter(&|&ratio| tick_label(ratio))
        .x_desc("How many times as fast. Bar: ours. Dot: the paper's. Tick: our target.")
        .draw()?;
    for (place, ratio) in ratios.iter().enumerate() {
        let y = place as f64;
        let plot = chart.plotting_area();
        plot.draw(&Rectangle::new(
            [(1.0, y - 0.3), (ratio.ours.median(), y + 0.3)],
            OURS.filled(),
        ))?;
        if let Some(target) = ratio.target {
            plot.draw(&PathElement::new(
                [(target, y - 0.42), (target, y + 0.42)],
                BLACK.stroke_width(2),
            ))?;
        }
        if let Some(paper) = ratio.paper {
            plot.draw(&Circle::new((paper, y), 5, PAPER.filled()))?;
        }
        let (style, line) = (
            font().pos(Pos::new(HPos::Right, VPos::Center)),
            chart.backend_coord(&(1.0, y)).1,
        );
        area.draw_text(&ratio.label, &style, (labels as i32 - 8, line))?;
        area.draw_text(
            &format!("{}×", figure(ratio.ours.median())),
            &style,
            ((labels + WIDTH) as i32 - 10, line),
        )?;
    }
    Ok(area.present()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ones_twos_and_fives_are_named() {
        let labels = [0.5, 0.6, 1.0, 3.0, 9.0, 10.0, 20.0, 40.0].map(tick_label);
        assert_eq!(labels, ["0.5×", "", "1×", "", "", "10×", "20×", ""]);
    }
}
