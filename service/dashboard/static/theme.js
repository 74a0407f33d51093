// Light or dark: the system's choice, until the user makes another.

const KEY = "swayline.theme";
const system = matchMedia("(prefers-color-scheme: dark)");
export const systemTheme = () => (system.matches ? "dark" : "light");

export function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  dispatchEvent(new Event("themechange"));
}

/** `toggle` is the button that switches between the two. */
export function followTheme(toggle) {
  const other = () => (document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  const apply = () => {
    setTheme(localStorage.getItem(KEY) ?? systemTheme());
    toggle.textContent = other() === "dark" ? "Dark" : "Light";
  };
  toggle.onclick = () => {
    if (other() === systemTheme()) localStorage.removeItem(KEY);
    else localStorage.setItem(KEY, other());
    apply();
  };
  system.addEventListener("change", apply);
  apply();
}
