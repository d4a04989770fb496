const picker = document.getElementById("day");
const [previous, next] = ["previous", "next"].map((id) => document.getElementById(id));

function show(index) {
  picker.selectedIndex = index;
  const day = document.getElementById(`day-${picker.value}`).content.cloneNode(true);
  document.getElementById("shown").replaceChildren(day);
  previous.disabled = index === 0;
  next.disabled = index === picker.length - 1;
}

picker.addEventListener("change", () => show(picker.selectedIndex));
previous.addEventListener("click", () => show(picker.selectedIndex - 1));
next.addEventListener("click", () => show(picker.selectedIndex + 1));
show(picker.selectedIndex);
