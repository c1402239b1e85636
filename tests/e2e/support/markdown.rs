use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

/// The text of every code span and code block.
pub(crate) fn code_in(markdown: &str) -> Vec<String> {
    let mut found = Vec::new();
    let mut in_block = false;
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::CodeBlock(_)) => in_block = true,
            Event::End(TagEnd::CodeBlock) => in_block = false,
            Event::Text(code) if in_block => found.push(code.into_string()),
            Event::Code(code) => found.push(code.into_string()),
            _ => {}
        }
    }
    found
}

/// Where every link and image leads, as it is written.
pub(crate) fn links_in(markdown: &str) -> Vec<String> {
    let destination = |event: Event| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
            Some(dest_url.into_string())
        }
        _ => None,
    };
    let events = Parser::new_ext(markdown, Options::ENABLE_TABLES);
    events.filter_map(destination).collect()
}

/// The other pages that links lead to.
pub(crate) fn pages_linked_from(markdown: &str) -> Vec<String> {
    let links = links_in(markdown);
    let pages = links.iter().filter_map(|link| link.split('#').next());
    pages
        .filter(|page| page.ends_with(".md"))
        .map(String::from)
        .collect()
}

/// The anchor of every heading, as GitHub makes it. A heading that is repeated gets a number.
pub(crate) fn anchors_in(markdown: &str) -> Vec<String> {
    let mut anchors = Vec::new();
    let mut text_so_far = String::new();
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::Heading { .. }) => text_so_far.clear(),
            Event::Text(text) | Event::Code(text) => text_so_far.push_str(&text),
            Event::End(TagEnd::Heading(_)) => {
                let mut plain = text_so_far.to_lowercase().replace(' ', "-");
                plain.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
                let mut anchor = plain.clone();
                let mut repeats = 0;
                while anchors.contains(&anchor) {
                    repeats += 1;
                    anchor = format!("{plain}-{repeats}");
                }
                anchors.push(anchor);
            }
            _ => {}
        }
    }
    anchors
}
