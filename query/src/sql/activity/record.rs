//! The parts of an event's JSON that the views use, in the shapes of all periods. Parsing skips everything else.

use serde::Deserialize;

use super::json::{Object, Raw};

/// The column `payload`.
#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Payload<'a> {
    pub action: Raw<'a>,
    pub number: Raw<'a>,
    pub issue: Object<Thread<'a>>,
    pub pull_request: Object<Thread<'a>>,
    pub labels: Raw<'a>,
    pub comment: Object<Comment<'a>>,
    pub review: Object<Review<'a>>,
    pub release: Object<Release<'a>>,
    pub forkee: Object<Repository<'a>>,
    /// A login in 2011, and an object later.
    pub member: Raw<'a>,
    /// A comment's id and commit, where there is no `comment`.
    pub comment_id: Raw<'a>,
    pub commit: Raw<'a>,
    pub r#ref: Raw<'a>,
    pub ref_type: Raw<'a>,
    /// The names of `ref_type` and `ref` in 2011.
    pub object: Raw<'a>,
    pub object_name: Raw<'a>,
    pub head: Raw<'a>,
    pub size: Raw<'a>,
    pub commits: Raw<'a>,
    pub shas: Raw<'a>,
    /// The names of the event's repository and user in 2011.
    pub repo: Raw<'a>,
    pub actor: Raw<'a>,
}

/// The column `other` of a Timeline event.
#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Other<'a> {
    /// The page on GitHub that shows what the event is about.
    pub url: Raw<'a>,
    pub repository: Object<TimelineRepository<'a>>,
}

/// An issue or a pull request.
#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Thread<'a> {
    pub number: Raw<'a>,
    pub title: Raw<'a>,
    pub state: Raw<'a>,
    pub body: Raw<'a>,
    pub labels: Raw<'a>,
    pub user: Object<User<'a>>,
    pub created_at: Raw<'a>,
    pub closed_at: Raw<'a>,
    /// In an issue, the pull request that it stands for. In 2012, other issues have it too, with null links.
    pub pull_request: Object<PullRequestLinks<'a>>,
    pub merged: Raw<'a>,
    pub additions: Raw<'a>,
    pub deletions: Raw<'a>,
    pub changed_files: Raw<'a>,
    pub base: Object<Branch<'a>>,
    pub head: Object<Branch<'a>>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct PullRequestLinks<'a> {
    pub url: Raw<'a>,
    pub html_url: Raw<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Branch<'a> {
    pub r#ref: Raw<'a>,
    pub repo: Object<Repository<'a>>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Repository<'a> {
    pub id: Raw<'a>,
    pub name: Raw<'a>,
    pub full_name: Raw<'a>,
    pub owner: Object<User<'a>>,
    pub language: Raw<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct TimelineRepository<'a> {
    pub name: Raw<'a>,
    pub organization: Raw<'a>,
    pub language: Raw<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct User<'a> {
    pub id: Raw<'a>,
    pub login: Raw<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Label<'a> {
    pub name: Raw<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Comment<'a> {
    pub id: Raw<'a>,
    pub body: Raw<'a>,
    pub path: Raw<'a>,
    pub commit_id: Raw<'a>,
    pub pull_request_url: Raw<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Review<'a> {
    pub body: Raw<'a>,
    pub state: Raw<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Release<'a> {
    pub body: Raw<'a>,
    pub tag_name: Raw<'a>,
}
