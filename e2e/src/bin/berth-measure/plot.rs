//! Charts as SVG files.

use std::path::Path;

use plotters::prelude::*;

const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(110, 110, 110)];

pub struct Chart<'a> {
    pub title: String,
    pub axes: [&'a str; 2],
    pub lines: Vec<(&'a str, Vec<(f64, f64)>)>,
}

/// Draws `charts` two to a row.
pub fn draw(path: &Path, charts: &[Chart]) {
    try_draw(path, charts)
        .unwrap_or_else(|error| panic!("cannot draw {}: {error}", path.display()));
}

fn try_draw(path: &Path, charts: &[Chart]) -> Result<(), Box<dyn std::error::Error>> {
    let rows = charts.len().div_ceil(2);
    let page = SVGBackend::new(path, (960, 320 * rows as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    for (area, Chart { title, axes: [x, y], lines }) in
        page.split_evenly((rows, 2)).iter().zip(charts)
    {
        let points = lines.iter().flat_map(|(_, points)| points);
        let (right, top) =
            points.fold((0.0, 0.0), |(right, top), (x, y)| (x.max(right), y.max(top)));
        let mut chart = ChartBuilder::on(area)
            .caption(title, ("sans-serif", 17))
            .margin(12)
            .x_label_area_size(36)
            .y_label_area_size(48)
            // The room above the lines is the legend's.
            .build_cartesian_2d(0.0..right, 0.0..top * 1.45)?;
        let whole = |number: &f64| format!("{number:.0}");
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .x_labels(6)
            .y_labels(6)
            .x_label_formatter(&whole)
            .y_label_formatter(&whole);
        mesh.x_desc(*x).y_desc(*y).draw()?;
        for ((name, points), colour) in lines.iter().zip(COLOURS) {
            let line = chart
                .draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
            line.label(*name).legend(move |(x, y)| {
                PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2))
            });
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .background_style(WHITE)
            .draw()?;
    }
    Ok(page.present()?)
}

/// Draws a bar for each named ratio, and a line at 1.
pub fn bars(path: &Path, title: &str, ratios: &[(String, f64)]) {
    try_bars(path, title, ratios)
        .unwrap_or_else(|error| panic!("cannot draw {}: {error}", path.display()));
}

fn try_bars(
    path: &Path,
    title: &str,
    ratios: &[(String, f64)],
) -> Result<(), Box<dyn std::error::Error>> {
    const LEFT: i32 = 250;
    const TOP: i32 = 44;
    const STEP: i32 = 28;
    let bottom = TOP + STEP * ratios.len() as i32;
    let page = SVGBackend::new(path, (760, bottom as u32 + 12)).into_drawing_area();
    page.fill(&WHITE)?;
    page.draw(&Text::new(title, (12, 12), ("sans-serif", 21)))?;
    let most = ratios.iter().map(|(_, ratio)| *ratio).fold(1.0, f64::max);
    let across = |ratio: f64| LEFT + (ratio / most * 440.0) as i32;
    for (top, (name, ratio)) in (TOP..).step_by(STEP as usize).zip(ratios) {
        page.draw(&Text::new(name.as_str(), (12, top + 5), ("sans-serif", 17)))?;
        page.draw(&Rectangle::new([(LEFT, top), (across(*ratio), top + 20)], COLOURS[0].filled()))?;
        let label = across(ratio.max(1.0)) + 6;
        page.draw(&Text::new(format!("{ratio:.1}x"), (label, top + 5), ("sans-serif", 17)))?;
    }
    page.draw(&PathElement::new(
        [(across(1.0), TOP - 4), (across(1.0), bottom)],
        COLOURS[1].stroke_width(2),
    ))?;
    Ok(page.present()?)
}
