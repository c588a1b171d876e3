use scraper::{ElementRef, Html, Selector};

pub(crate) fn selector(css: &str) -> Selector {
    Selector::parse(css).unwrap()
}

/// With its white space as a browser shows it.
pub(crate) fn words_of(element: ElementRef) -> String {
    element.text().collect::<String>().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Someone who uses the portal, with a browser or with plain form posts.
pub trait User {
    /// A whole URL, or a path on the site that is open.
    fn open(&mut self, target: &str);
    /// Types in the first field of this name, chooses the option with this text, or ticks a box.
    fn fill(&mut self, name: &str, value: &str);
    /// Presses the first button with this text, or else follows the first link with it.
    fn press(&mut self, label: &str);
    fn html(&self) -> String;
    fn url(&self) -> url::Url;

    /// The text of each element that `css` selects, as it is.
    fn all(&self, css: &str) -> Vec<String> {
        let page = Html::parse_document(&self.html());
        page.select(&selector(css)).map(|element| element.text().collect()).collect()
    }

    /// The target of each link that `css` selects.
    fn hrefs(&self, css: &str) -> Vec<String> {
        let page = Html::parse_document(&self.html());
        page.select(&selector(css)).map(|link| link.attr("href").unwrap().into()).collect()
    }

    fn text(&self) -> String {
        words_of(Html::parse_document(&self.html()).root_element())
    }

    #[track_caller]
    fn sees(&self, words: &str) {
        let text = self.text();
        assert!(text.contains(words), "{} lacks {words:?}: {text:.3000}", self.url());
    }

    /// Opens the page again until it has `words`.
    #[track_caller]
    fn comes_to_see(&mut self, words: &str) {
        let url = self.url().to_string();
        crate::until(&format!("{url} shows {words:?}"), || {
            self.text().contains(words) || {
                self.open(&url);
                false
            }
        });
    }

    /// From a page with `Sign in`. The tests' provider has the same form as `dev`.
    fn sign_in(&mut self, user: &str, groups: &str) {
        self.press("Sign in");
        self.fill("user", user);
        self.fill("groups", groups);
        self.press("Sign in");
    }
}
