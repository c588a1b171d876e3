//! From Markdown to what a reader does.

use keygate_e2e::checkout;
use serde_json::Value;

/// Only a block with one of these may be marked as not run.
const OUT_OF_REACH: [&str; 9] = [
    "docker ",
    "kind ",
    "port-forward ",
    "azure-subscriptions.sh ",
    "cargo ",
    "make test",
    "ln -s ",
    "gitleaks ",
    "keygate usage --month ",
];

pub(crate) struct Page {
    /// From the top of the checkout.
    pub path: String,
    pub text: String,
}

pub(crate) enum Step {
    /// With the output that is shown, if the block shows any.
    Run {
        command: String,
        shown: Option<Vec<String>>,
    },
    Save {
        name: String,
        text: String,
    },
    Policies(Value),
    /// With the page's reason.
    NotRun(String),
}

impl Page {
    pub(crate) fn read(path: &str) -> Self {
        let text = std::fs::read_to_string(checkout(path));
        Self { path: path.into(), text: text.unwrap_or_else(|error| panic!("{path}: {error}")) }
    }

    pub(crate) fn all() -> Vec<Self> {
        let docs = checkout("docs").read_dir().unwrap().map(|file| file.unwrap().file_name());
        let docs = docs.map(|name| format!("docs/{}", name.display()));
        let others = ["README.md", "examples/policies/README.md"].map(String::from);
        docs.filter(|path| path.ends_with(".md"))
            .chain(others)
            .map(|path| Self::read(&path))
            .collect()
    }

    /// The lines outside its blocks.
    pub(crate) fn prose(&self) -> impl Iterator<Item = &str> {
        let mut is_inside = false;
        self.text.lines().filter(move |line| {
            is_inside ^= line.trim_start().starts_with("```");
            !is_inside
        })
    }

    /// Each with the line of its block.
    pub(crate) fn steps(&self) -> Vec<(usize, Step)> {
        let (mut steps, mut lines, mut before) = (Vec::new(), (1..).zip(self.text.lines()), "");
        while let Some((number, line)) = lines.next() {
            let place = format!("{}:{number}", self.path);
            assert!(!line.starts_with(' ') || !line.contains("```"), "{place}: do not indent it");
            if let Some(language) = line.strip_prefix("```") {
                let body = lines.by_ref().map(|(_, line)| line).take_while(|line| *line != "```");
                let found = block(&place, before, language, &Vec::from_iter(body));
                steps.extend(found.into_iter().map(|step| (number, step)));
            }
            before = line;
        }
        steps
    }
}

fn block(place: &str, before: &str, language: &str, body: &[&str]) -> Vec<Step> {
    let text = body.join("\n") + "\n";
    if let Some(reason) = before.strip_prefix("<!-- not run: ") {
        assert!(OUT_OF_REACH.iter().any(|word| text.contains(word)), "{place}: this could be run");
        return vec![Step::NotRun(format!("{place}: {}", reason.trim_end_matches(" -->")))];
    }
    match (language, text.strip_prefix("# ").and_then(|rest| rest.split_once('\n'))) {
        ("sh", _) => commands(place, body, ""),
        ("console", _) => commands(place, body, "$ "),
        ("yaml", _) if text.starts_with("# examples/") && body.contains(&"---") => {
            let files = body.split(|line| *line == "---");
            files.flat_map(|file| block(place, "", language, file)).collect()
        }
        ("yaml", Some((name, text))) if name.ends_with(".yaml") => {
            vec![Step::Save { name: name.into(), text: text.into() }]
        }
        ("yaml", _) => {
            let policies = serde_saphyr::from_str(&text);
            vec![Step::Policies(policies.unwrap_or_else(|error| panic!("{place}: {error}")))]
        }
        ("text" | "json" | "rust" | "python", _) => Vec::new(),
        _ => panic!("{place}: give the block a language that this test knows"),
    }
}

fn commands(place: &str, body: &[&str], prompt: &str) -> Vec<Step> {
    let (mut steps, mut lines) = (Vec::new(), body.iter().peekable());
    while let Some(line) = lines.next() {
        let first = line.strip_prefix(prompt).unwrap_or_else(|| panic!("{place}: start with $"));
        let mut command = first.to_owned();
        while command.ends_with('\\') || first.ends_with("<<EOF") && !command.ends_with("\nEOF") {
            command
                .extend(["\n", lines.next().unwrap_or_else(|| panic!("{place}: it is cut off"))]);
        }
        let output = std::iter::from_fn(|| lines.next_if(|line| !line.starts_with(prompt)));
        let shown = (!prompt.is_empty()).then(|| output.map(ToString::to_string).collect());
        if !command.is_empty() {
            steps.push(Step::Run { command, shown });
        }
    }
    steps
}
