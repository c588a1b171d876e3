/// A horizontal bar chart, as SVG.
pub(crate) fn bars(title: &str, rows: &[(String, f64)]) -> String {
    let longest = rows.iter().map(|(_, value)| *value).fold(0.0, f64::max);
    let height = 44 + 26 * rows.len();
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 640 {height}\" width=\"640\" \
         font-family=\"sans-serif\" font-size=\"13\">\n<rect width=\"640\" height=\"{height}\" fill=\"white\"/>\n\
         <text x=\"10\" y=\"22\" font-weight=\"bold\">{title}</text>\n"
    );
    for (row, (label, value)) in rows.iter().enumerate() {
        let (top, width) = (36 + 26 * row, 400.0 * value / longest);
        let (line, fill) =
            (top + 14, if label.starts_with("keygate") { "#1f6feb" } else { "#9aa4b0" });
        svg += &format!(
            "<text x=\"160\" y=\"{line}\" text-anchor=\"end\">{label}</text>\
             <rect x=\"170\" y=\"{top}\" width=\"{width:.0}\" height=\"19\" fill=\"{fill}\"/>\
             <text x=\"{:.0}\" y=\"{line}\">{value:.1}</text>\n",
            176.0 + width
        );
    }
    svg + "</svg>\n"
}
