import js from "@eslint/js";

export default [
  { ignores: ["types"] },
  js.configs.recommended,
  {
    languageOptions: {
      globals: { console: "readonly", TextDecoder: "readonly", TextEncoder: "readonly" },
    },
  },
];
