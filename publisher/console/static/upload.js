// Importing files and folders, and attaching a PDF.
import { ask, busy, go } from "./dialogs.js";
import { morphAll } from "./morph.js";
import { HEADERS, NO_ANSWER, parse, refusal, send } from "./requests.js";

const drop = document.getElementById("drop");
const attach = document.querySelector("[data-attach]");

function report(text, fraction) {
  const box = document.getElementById("uploading");
  const [words, percent, bar] = box.children;
  box.hidden = !text;
  if (words.textContent !== text) words.textContent = text;
  percent.textContent = fraction === undefined ? "" : `${Math.round(fraction * 100)}%`;
  if (fraction === undefined) bar.removeAttribute("value");
  else bar.value = fraction;
}

/** fetch() cannot tell how far an upload is. */
function post(body) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", "/import");
    for (const header of Object.entries(HEADERS)) request.setRequestHeader(...header);
    request.upload.onprogress = ({ loaded, total }) => report("Sending", loaded / total);
    request.upload.onload = () => report("Reading and storing");
    request.onerror = () => reject(new Error(`A file cannot be read, or: ${NO_ANSWER}`));
    request.onload = ({ target: { status, responseText } }) =>
      status === 200 ? resolve(parse(responseText)) : reject(refusal(status, responseText));
    request.send(body);
  });
}

/** `finding` gives pairs of a path and a file. */
function upload(finding) {
  const stay = (event) => event.preventDefault();
  busy(drop.querySelector(".actions"), async () => {
    addEventListener("beforeunload", stay);
    try {
      const files = await finding;
      const limit = Number(drop.dataset.limit);
      if (files.reduce((size, [, file]) => size + file.size, 0) > limit) {
        throw new Error(`That is over the limit of ${limit / 1e6} MB. Import it in parts.`);
      }
      const body = new FormData();
      for (const [path, file] of files) body.append("files", file, path);
      document.getElementById("report").replaceChildren();
      report("Sending", 0);
      morphAll("#report", await post(body));
    } finally {
      removeEventListener("beforeunload", stay);
      report("");
    }
  });
}

async function filesIn(entries) {
  const files = [];
  for (const entry of entries) {
    if (entry.isFile) {
      files.push([entry.fullPath, await new Promise((...ends) => entry.file(...ends))]);
      continue;
    }
    // A folder is read in batches, until one is empty.
    const reader = entry.createReader();
    const next = () => new Promise((...ends) => reader.readEntries(...ends));
    for (let batch = await next(); batch.length; batch = await next()) {
      for (const found of await filesIn(batch)) files.push(found);
    }
  }
  return files;
}

if (drop) {
  drop.addEventListener("click", ({ target }) => {
    if (target.dataset.choose) document.getElementById(target.dataset.choose).click();
  });
  drop.addEventListener("change", ({ target }) => {
    const files = [...target.files].map((file) => [file.webkitRelativePath || file.name, file]);
    target.value = "";
    if (files.length) upload(files);
  });
  for (const type of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(type, (event) => {
      event.preventDefault();
      drop.classList.toggle("over", type === "dragover");
    });
  }
  document.addEventListener("drop", ({ dataTransfer }) => {
    const entries = [...dataTransfer.items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
    if (entries.length) upload(filesIn(entries));
  });
}

attach?.addEventListener("submit", (event) => {
  event.preventDefault();
  busy(attach.querySelector("button"), async () => {
    const [file] = attach.elements.file.files;
    const question = `“${file.name}” will go on the discs of ${attach.dataset.patient}.`;
    if (!(await ask(question, "Attach"))) return;
    const address = new URL(attach.dataset.attach, location);
    address.searchParams.set("title", attach.elements.title.value);
    await send("POST", address, file, { "Content-Type": "application/pdf" });
    await go("reload", "The PDF is attached.");
  });
});
