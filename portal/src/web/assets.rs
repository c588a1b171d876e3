//! The style sheet, the script and the logo. They are embedded in the binary, so the portal runs
//! from any folder.

use std::sync::LazyLock;

use axum::extract::Path;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};

use super::page::{PageError, PageResult};
use super::request::PageRequest;
use crate::options::Accent;
use crate::seal::digest_of;

const STYLE: &str = include_str!("../../assets/portal.css");
const SCRIPT: &str = include_str!("../../assets/portal.js");
const LOGO: &str = include_str!("../../assets/logo.svg");
/// The darkest background of the light theme, and the lightest of the dark one.
const BACKGROUNDS: [Colour; 2] = [[0xee, 0xf0, 0xf4], [0x23, 0x28, 0x32]];
const WHITE: Colour = [0xff; 3];
const BLACK: Colour = [0; 3];

type Colour = [u8; 3];

static VERSION: LazyLock<String> = LazyLock::new(|| digest_of(&[STYLE, SCRIPT], 8));

pub(super) fn link(name: &str) -> String {
    format!("/assets/{name}?v={}", *VERSION)
}

pub(super) async fn serve(request: PageRequest, Path(name): Path<String>) -> PageResult<Response> {
    let branding = &request.portal.branding;
    let (media_type, bytes) = match (name.as_str(), &branding.logo) {
        ("portal.css", _) => ("text/css", STYLE.into()),
        ("portal.js", _) => ("text/javascript", SCRIPT.into()),
        ("accent.css", _) => ("text/css", accent_style(branding.accent).into()),
        ("logo", Some(logo)) => (logo.media_type, logo.bytes.clone()),
        ("logo", None) => {
            let logo = LOGO.replace("currentColor", &css_colour(branding.accent.0));
            (
                "image/svg+xml",
                logo.replace("white", &css_colour(text_colour_on(branding.accent.0))).into(),
            )
        }
        _ => return Err(PageError::NotFound),
    };
    let caching =
        if request.query("v") == *VERSION { "max-age=31536000, immutable" } else { "max-age=60" };
    let sandbox_policy = "default-src 'none'; style-src 'unsafe-inline'; sandbox";
    let headers = [
        (CONTENT_TYPE, media_type),
        (CACHE_CONTROL, caching),
        (CONTENT_SECURITY_POLICY, sandbox_policy),
    ];
    Ok((headers, bytes).into_response())
}

fn accent_style(Accent(accent): Accent) -> String {
    let [light, dark] = link_colours(accent).map(css_colour);
    format!(
        ":root {{ --accent: {}; --on-accent: {}; --link: {light}; }}\n\
         @media (prefers-color-scheme: dark) {{ :root {{ --link: {dark}; }} }}\n",
        css_colour(accent),
        css_colour(text_colour_on(accent))
    )
}

fn css_colour(colour: Colour) -> String {
    format!("#{}", hex::encode(colour))
}

fn text_colour_on(colour: Colour) -> Colour {
    if contrast(colour, WHITE) >= 4.5 { WHITE } else { BLACK }
}

/// The accent colour, darkened for the light theme and lightened for the dark theme until links are
/// readable.
fn link_colours(accent: Colour) -> [Colour; 2] {
    [(BACKGROUNDS[0], BLACK), (BACKGROUNDS[1], WHITE)].map(|(background, extreme)| {
        let mixed = |share: u16| {
            [0, 1, 2].map(|channel| {
                ((u16::from(accent[channel]) * (20 - share) + u16::from(extreme[channel]) * share)
                    / 20) as u8
            })
        };
        (0..20).map(mixed).find(|colour| contrast(*colour, background) >= 5.0).unwrap_or(extreme)
    })
}

/// The contrast ratio, as WCAG 2 defines it.
fn contrast(one: Colour, other: Colour) -> f64 {
    let linear = |channel: u8| match f64::from(channel) / 255.0 {
        low @ ..=0.04045 => low / 12.92,
        high => ((high + 0.055) / 1.055).powf(2.4),
    };
    let [a, b] = [one, other]
        .map(|[r, g, b]| 0.2126 * linear(r) + 0.7152 * linear(g) + 0.0722 * linear(b) + 0.05);
    a.max(b) / a.min(b)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_accent_gives_text_that_can_be_read() {
        assert_eq!(contrast(WHITE, BLACK).round(), 21.0);
        let steps = || (0..=255).step_by(51);
        for accent in
            steps().flat_map(|r| steps().flat_map(move |g| steps().map(move |b| [r, g, b])))
        {
            let pairs = link_colours(accent)
                .into_iter()
                .zip(BACKGROUNDS)
                .chain([(text_colour_on(accent), accent)]);
            assert!(
                pairs.into_iter().all(|(text, background)| contrast(text, background) >= 4.5),
                "{accent:?}"
            );
        }
    }
}
