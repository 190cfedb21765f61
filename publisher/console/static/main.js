// Each module looks for its own elements, and does nothing on a page without them.
import "./actions.js";
import "./live.js";
import "./search.js";
import "./selection.js";
import "./record.js";
import "./pacs.js";
import "./upload.js";
import "./settings.js";
import "./viewer.js";

document.body.classList.remove("starting");

// A page that Back restores from memory may be another login's, or hold a used order key.
addEventListener("pageshow", (event) => event.persisted && location.reload());
