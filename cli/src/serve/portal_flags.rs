//! The portal's flags that `dev` takes too.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use keygate_portal::{Accent, Branding, Email, EmailError, ExtraOptions, Logo, NoticeFormat};
use url::Url;

const MAX_LOGO_BYTES: usize = 256 * 1024;

#[derive(clap::Args)]
#[command(next_help_heading = "Portal")]
pub(super) struct PortalFlags {
    /// The portal's name, on every page
    #[arg(long, default_value = "Developer portal", value_name = "TEXT")]
    title: String,
    /// An SVG, PNG, JPEG or WebP image to show beside the name
    #[arg(long, value_name = "FILE")]
    logo: Option<PathBuf>,
    /// The colour of buttons and links
    #[arg(long, default_value = "#3452d9", value_name = "COLOUR")]
    accent: Accent,
    /// A file with the URL of a webhook, which is notified when a subscription awaits approval or
    /// is decided
    #[arg(long, value_name = "FILE")]
    notify_url_file: Option<PathBuf>,
    /// What the webhook is sent. Default: an Adaptive Card for a Teams workflow's URL, and otherwise text
    #[arg(long, value_enum, value_name = "FORMAT")]
    notify_format: Option<Format>,
    /// A file with the URL of an SMTP server, such as smtp://USER:PASSWORD@mail.example.com:587. With it,
    /// subscribers are emailed about decisions, expiry and quotas
    #[arg(long, value_name = "FILE", requires = "email_from")]
    smtp_url_file: Option<PathBuf>,
    /// The sender of those emails, such as "API team <apis@example.com>"
    #[arg(long, value_name = "ADDRESS", requires = "smtp_url_file")]
    email_from: Option<String>,
    /// Whom visitors should ask when they cannot sign in or miss something, such as an email address
    #[arg(long, value_name = "TEXT")]
    contact: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    AdaptiveCard,
}

impl PortalFlags {
    pub(super) fn branding(&self) -> anyhow::Result<Branding> {
        let read = |path: &PathBuf| {
            let bytes = read("--logo", path)?;
            ensure!(
                bytes.len() <= MAX_LOGO_BYTES,
                "--logo: {} is over 256 KiB; shrink it",
                path.display()
            );
            Logo::read(bytes).with_context(|| {
                format!("--logo: save {} as SVG, PNG, JPEG or WebP", path.display())
            })
        };
        let logo = self.logo.as_ref().map(read).transpose()?;
        Ok(Branding { title: self.title.clone(), logo, accent: self.accent })
    }

    pub(super) fn extras(&self) -> anyhow::Result<ExtraOptions> {
        let mut extras = ExtraOptions::default();
        extras.contact = self.contact.clone().filter(|text| !text.trim().is_empty());
        extras.notify_format = self.notify_format.map(|format| match format {
            Format::Text => NoticeFormat::Text,
            Format::AdaptiveCard => NoticeFormat::AdaptiveCard,
        });
        if let Some((path, from)) = self.smtp_url_file.as_ref().zip(self.email_from.as_ref()) {
            let email = Email::new(&read_secret("--smtp-url-file", path)?, from);
            extras.email = Some(email.map_err(|error| match error {
                EmailError::Sender => anyhow!("--email-from: {error}"),
                _ => anyhow!("--smtp-url-file: in {}, {error}", path.display()),
            })?);
        }
        Ok(extras)
    }

    /// An error never quotes the URL, which is a secret.
    pub(super) fn notify_url(&self) -> anyhow::Result<Option<Url>> {
        let read = |path: &PathBuf| {
            let url = Url::parse(&read_secret("--notify-url-file", path)?).ok();
            let url = url.filter(|url| ["http", "https"].contains(&url.scheme()));
            url.with_context(|| {
                format!("--notify-url-file: write one https URL in {}", path.display())
            })
        };
        self.notify_url_file.as_ref().map(read).transpose()
    }
}

pub(super) fn read(flag: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("{flag}: cannot read {}", path.display()))
}

/// Removes the line break and the byte-order mark that an editor may add.
pub(super) fn trimmed(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii()
}

pub(super) fn read_secret(flag: &str, path: &Path) -> anyhow::Result<String> {
    let text =
        String::from_utf8(trimmed(&read(flag, path)?).into()).ok().filter(|text| !text.is_empty());
    text.with_context(|| format!("{flag}: {} is empty, or is not UTF-8", path.display()))
}
