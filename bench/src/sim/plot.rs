//! Several series over the same few categories, as bars or as lines.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const COLOURS: [u32; 9] = [
    0x3b75af, 0xe07b18, 0x519e3e, 0xc53a32, 0x8d69b8, 0x84584e, 0xd57dbf, 0x7f7f7f, 0x56bbcc,
];
const SIZE: (u32, u32) = (960, 340);
const LEGEND: u32 = 140;

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub enum Marks {
    Bars,
    Lines,
}

pub struct Plot {
    pub title: String,
    pub marks: Marks,
    pub unit: &'static str,
    pub categories: Vec<String>,
    /// Each has a name, and a value for every category.
    pub series: Vec<(String, Vec<f64>)>,
}

impl Plot {
    pub fn svg(&self) -> Result<String, Failure> {
        let mut svg = String::new();
        self.draw(&mut svg)?;
        Ok(svg)
    }

    /// Where the axis ends. One series of bars is cut off before it dwarfs all the others.
    fn top(&self) -> f64 {
        let peak = |(_, values): &(_, Vec<f64>)| values.iter().copied().fold(1.0, f64::max);
        let mut peaks: Vec<_> = self.series.iter().map(peak).collect();
        peaks.sort_by(f64::total_cmp);
        1.05 * match (&self.marks, &peaks[..]) {
            (Marks::Bars, &[.., second, highest]) if highest > 2.0 * second => 1.5 * second,
            _ => peaks.pop().unwrap_or(1.0),
        }
    }

    fn draw(&self, svg: &mut String) -> Result<(), Failure> {
        let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        area.fill(&WHITE)?;
        let top = self.top();
        let font = TextStyle::from(("sans-serif", 16));
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, ("sans-serif", 20))
            .margin(5)
            .margin_right(LEGEND)
            .margin_bottom(30)
            .y_label_area_size(55)
            .build_cartesian_2d(-0.5..self.categories.len() as f64 - 0.5, 0.0..top)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .label_style(font.clone())
            .y_label_formatter(&|value| format!("{}{}", *value as f32, self.unit))
            .draw()?;
        for (place, category) in (0..).zip(&self.categories) {
            let (x, y) = chart.backend_coord(&(place.into(), 0.0));
            area.draw_text(
                category,
                &font.pos(Pos::new(HPos::Center, VPos::Top)),
                (x, y + 8),
            )?;
        }
        let (plot, width) = (chart.plotting_area(), 0.8 / self.series.len() as f64);
        for ((place, (name, values)), colour) in (0..).zip(&self.series).zip(COLOURS.iter().cycle())
        {
            let [_, red, green, blue] = colour.to_be_bytes();
            let colour = RGBColor(red, green, blue);
            let points: Vec<_> = (0..).map(f64::from).zip(values.iter().copied()).collect();
            match self.marks {
                Marks::Bars => {
                    for (x, y) in points {
                        let left = x - 0.4 + f64::from(place) * width;
                        let corners = [(left, 0.0), (left + width, y.min(top))];
                        plot.draw(&Rectangle::new(corners, colour.filled()))?;
                        if y > top {
                            let (x, top) = chart.backend_coord(&(left, top));
                            let style = font.pos(Pos::new(HPos::Right, VPos::Top));
                            area.draw_text(
                                &format!("{y:.1}{}", self.unit),
                                &style,
                                (x - 2, top + 4),
                            )?;
                        }
                    }
                }
                Marks::Lines => plot.draw(&PathElement::new(points, colour.stroke_width(2)))?,
            }
            let (x, y) = ((SIZE.0 - LEGEND) as i32 + 20, 45 + 22 * place);
            area.draw(&Circle::new((x, y), 6, colour.filled()))?;
            area.draw_text(
                name,
                &font.pos(Pos::new(HPos::Left, VPos::Center)),
                (x + 12, y),
            )?;
        }
        Ok(area.present()?)
    }
}
