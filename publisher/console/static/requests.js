// Talks to the appliance.

export const HEADERS = {
  "X-CSRF-Token": document.querySelector("meta[name=csrf]").content,
  "X-Requested-With": "console",
};
export const NO_ANSWER =
  "The appliance does not answer. Check that it is running, then try again.";

export class Refusal extends Error {
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

export async function send(method, address, body, headers = {}) {
  const raw = body === undefined || body instanceof Blob;
  let response;
  try {
    response = await fetch(address, {
      method,
      headers: { ...HEADERS, ...(raw ? {} : { "Content-Type": "application/json" }), ...headers },
      body: raw ? body : JSON.stringify(body),
    });
  } catch {
    throw new Refusal({ code: "offline", message: NO_ANSWER });
  }
  if (!response.ok) throw refusal(response.status, await response.text());
  return response;
}

export function refusal(status, text) {
  if (status === 401) {
    sessionStorage.clear();
    location.replace(`/login?${new URLSearchParams({ next: location.pathname })}`);
  }
  try {
    return new Refusal(JSON.parse(text).error);
  } catch {
    return new Refusal({ code: "offline", message: `The answer was an error (${status}).` });
  }
}

export function parse(html) {
  return new DOMParser().parseFromString(html, "text/html");
}

export async function fetchPage(...request) {
  return parse(await (await send(...request)).text());
}
