use crate::race::Standing;

/// A horizontal bar chart, as SVG.
pub(crate) fn bars(title: &str, groups: &[Standing]) -> String {
    let values = groups.iter().flat_map(|(_, rows)| rows).map(|(_, value)| *value);
    let (longest, mut top, mut shapes) = (values.fold(0.0, f64::max), 36, String::new());
    for (group, rows) in groups {
        shapes +=
            &format!("<text x=\"10\" y=\"{}\" font-weight=\"bold\">{group}</text>\n", top + 12);
        for (label, value) in rows {
            let (line, width) = (top + 12, 350.0 * value / longest);
            let fill = if *label == "keygate" { "#1f6feb" } else { "#9aa4b0" };
            shapes += &format!(
                "<text x=\"240\" y=\"{line}\" text-anchor=\"end\">{label}</text>\
                 <rect x=\"248\" y=\"{top}\" width=\"{width:.0}\" height=\"15\" fill=\"{fill}\"/>\
                 <text x=\"{:.0}\" y=\"{line}\">{value:.1}</text>\n",
                254.0 + width
            );
            top += 18;
        }
        top += 10;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 640 {top}\" width=\"640\" \
         font-family=\"sans-serif\" font-size=\"12\">\n<rect width=\"640\" height=\"{top}\" fill=\"white\"/>\n\
         <text x=\"10\" y=\"20\">{title}</text>\n{shapes}</svg>\n"
    )
}
