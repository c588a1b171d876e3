//! Renders publishers' Markdown. HTML in it is shown as text, and nothing in it makes the browser
//! send a request.

use maud::{Markup, PreEscaped, html};
use pulldown_cmark::{Alignment, Event, LinkType, Options, Parser, Tag, TagEnd};

use crate::text::truncate;

/// Browsers slow down on deeper nesting.
const MAX_DEPTH: usize = 16;
const MAX_BYTES: usize = 128 * 1024;

fn is_safe(url: &str) -> bool {
    let scheme = url.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
    matches!(scheme.as_deref(), Some("http" | "https" | "mailto"))
}

/// The tags that replace `tag`. A heading becomes bold text, so that it does not disturb the page's
/// own outline. An image becomes its alt text.
fn sanitise(tag: Tag) -> Vec<Tag> {
    match tag {
        Tag::Heading { .. } => vec![Tag::Paragraph, Tag::Strong],
        Tag::HtmlBlock => vec![Tag::Paragraph],
        Tag::Image { .. } => Vec::new(),
        Tag::Link { link_type, ref dest_url, .. }
            if link_type != LinkType::Email && !is_safe(dest_url) =>
        {
            Vec::new()
        }
        // Alignment needs inline styles, which the Content-Security-Policy forbids.
        Tag::Table(columns) => vec![Tag::Table(vec![Alignment::None; columns.len()])],
        tag => vec![tag],
    }
}

/// Only a huge text is cut, and if it can be, between paragraphs.
pub(super) fn render(text: &str) -> Markup {
    let start = &text[..text.floor_char_boundary(MAX_BYTES)];
    if start.len() == text.len() {
        return render_whole(text);
    }
    let paragraphs = start.rsplit_once("\n\n").map_or(start, |(before, _)| before);
    html! { (render_whole(paragraphs)) p.muted { "The OpenAPI document has the rest of this text." } }
}

/// If the HTML would be far larger than the text, the text is shown unformatted.
fn render_whole(text: &str) -> Markup {
    let (mut events, mut open) = (Vec::new(), Vec::<Vec<TagEnd>>::new());
    for event in Parser::new_ext(text, Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH) {
        match event {
            Event::Start(tag) => {
                let tags = sanitise(tag);
                open.push(tags.iter().rev().map(Tag::to_end).collect());
                events.extend(tags.into_iter().map(Event::Start));
            }
            Event::End(_) => events.extend(open.pop().into_iter().flatten().map(Event::End)),
            Event::Html(markup) | Event::InlineHtml(markup) => events.push(Event::Text(markup)),
            event => events.push(event),
        }
        if open.len() > MAX_DEPTH || events.len() > 2 * text.len() + 8 {
            return html! { .prose dir="auto" { p { (text) } } };
        }
    }
    let mut rendered = String::new();
    pulldown_cmark::html::push_html(&mut rendered, events.into_iter());
    html! {
        @if rendered.len() > 6 * text.len() + 256 { .prose dir="auto" { p { (text) } } }
        @else if !rendered.is_empty() { .prose dir="auto" { (PreEscaped(rendered)) } }
    }
}

/// The first paragraph as plain text, up to `characters` long.
pub(super) fn excerpt(text: &str, characters: usize) -> String {
    let events = Parser::new(&text[..text.floor_char_boundary(16 * characters)]);
    let mut plain = String::new();
    for event in events.take_while(|event| *event != Event::End(TagEnd::Paragraph)) {
        match event {
            Event::Text(text) | Event::Code(text) | Event::Html(text) | Event::InlineHtml(text) => {
                plain.push_str(&text)
            }
            Event::SoftBreak | Event::HardBreak | Event::End(TagEnd::Heading(_) | TagEnd::Item) => {
                plain.push(' ')
            }
            _ => {}
        }
    }
    truncate(plain.trim(), characters).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_stays_text_and_only_web_and_mail_links_stay_links() {
        for (text, expected) in [
            ("<script>a</script>", "<p>&lt;script&gt;a&lt;/script&gt;</p>"),
            ("a <img src=x onerror=b>", "<p>a &lt;img src=x onerror=b&gt;</p>"),
            ("# *a*", "<p><strong><em>a</em></strong></p>"),
            ("![a](https://example.com/a.png)", "<p>a</p>"),
            (
                "[a](JavaScript:b) [c](java&#115;cript:d) <data:e> [f](//g) [h](/i)",
                "<p>a c data:e f h</p>",
            ),
            ("[a](HTTPS://b/\"c)", "<p><a href=\"HTTPS://b/%22c\">a</a></p>"),
            ("<a@example.com>", "<p><a href=\"mailto:a@example.com\">a@example.com</a></p>"),
        ] {
            assert_eq!(
                render(text).0,
                format!("<div class=\"prose\" dir=\"auto\">{expected}\n</div>")
            );
        }
        assert!(!render("| a |\n|--:|\n| b |").0.contains("style"));
    }

    #[test]
    fn markdown_that_would_expand_hugely_gives_little_html() {
        let links = format!("[a]: https://{}\n\n{}", "b".repeat(4000), "[a] ".repeat(1000));
        let cells = format!("{}\n{}\n{}", "|a".repeat(500), "|-".repeat(500), "b\n".repeat(2000));
        for text in [links, cells, ">".repeat(8000)] {
            assert!(render(&text).0.len() < 5 * text.len());
        }
    }
}
